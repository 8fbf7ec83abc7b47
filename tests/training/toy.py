"""Stages of a user's own that take no time, and configs that list them."""

import os
from dataclasses import dataclass
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from vlbr_torch.io.storage import Part, load_model
from vlbr_torch.training.config.stage import Housekeeping

#: What the stages of this process have done.
EVENTS = []


def happen(*event):
    """Tests replace this to raise a signal at a chosen moment."""
    EVENTS.append(event)


class Network(pl.LightningModule):
    """A line fitted through dropout. With ``worsening``, each validation is worse than the last."""

    def __init__(self, worsening):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Dropout(0.2), torch.nn.Linear(4, 1))
        self.worsening = worsening

    def training_step(self, batch):
        happen("step", self.global_step)
        x = torch.randn(8, 4)
        output = self.layers(x)
        self.computed_in = output.dtype
        loss = (output[:, 0] - x.sum(1)).square().mean()
        self.log("train/loss", loss)
        return loss

    def validation_step(self, batch):
        happen("validation", self.global_step)
        loss = self.global_step * (1.0 if self.worsening else -1.0)
        self.log("valid/loss", loss, batch_size=1, sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


class Clock(pl.LightningDataModule):
    def train_dataloader(self):
        return DataLoader(range(1000))

    def val_dataloader(self):
        return DataLoader(range(2))


class Averaging(pl.LightningModule):
    """Like EM: an epoch gathers a sum over the ranks, and its end moves the model."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False
        self.mean = torch.nn.Parameter(torch.zeros(()))

    def on_train_epoch_start(self):
        self.total = torch.zeros(())

    def training_step(self, batch):
        happen("gather", self.current_epoch)
        self.total += batch[self.global_rank :: self.trainer.world_size].sum()
        self.optimizers().step()

    def on_train_epoch_end(self):
        self.mean.data = self.mean / 2 + self.trainer.strategy.reduce(self.total, reduce_op="sum")
        self.log("log_likelihood", self.mean, sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0)


def network(run, steps: int = 12, precision: str = "32-true", worsening: bool = False):
    module = Network(worsening)
    if "network" in run.parts:
        module.load_state_dict(run.parts["network"].tensors)
    options = {"max_steps": steps, "val_check_interval": 2, "precision": precision}
    trainer = run.fit("network", module, Clock(), **options)
    happen("trained", trainer.global_step, getattr(module, "computed_in", None))
    run.parts["network"] = Part({"kind": "toy", "ranks": trainer.world_size}, module.state_dict())


def averaging(run, iterations: int = 3):
    module, batches = Averaging(), DataLoader(range(8), batch_size=4)
    run.fit("averaging", module, batches, max_epochs=iterations, use_distributed_sampler=False)
    run.parts["mean"] = Part({"kind": "toy"}, module.state_dict())


@dataclass(frozen=True)
class Shape:
    width: int = 1
    chatter: Housekeeping[bool] = False


def note(run, shape: Shape = Shape(), file: str | None = None, part: str = "note"):
    happen("note", shape, sorted(run.chosen))
    if run.is_writer:
        run.folder.mkdir(parents=True, exist_ok=True)
        (run.folder / "alignments.jsonl").write_text(str(shape.width))
    run.parts[part] = Part({"kind": "toy", "width": shape.width}, {})


def config(folder, *stages, trainer=(), **others):
    """What Hydra would compose, without the wait. A stage is a name, or that and options."""
    listed = [(each, {}) if isinstance(each, str) else each for each in stages]
    quiet = {"accelerator": "cpu", "devices": 1, "enable_progress_bar": False}
    quiet |= {"enable_model_summary": False, "num_sanity_val_steps": 0, "log_every_n_steps": 1}
    return {
        "name": "toy",
        "output": os.fspath(folder),
        "cache": os.fspath(folder / "cache"),
        "seed": 0,
        "data": {"root": os.fspath(folder / "data"), "corpora": [""]},
        "features": {},
        "trainer": quiet | {"checkpoint_steps": 3} | dict(trainer),
        "stages": [name for name, _ in listed],
        **{name: {"_target_": f"{__name__}.{name}"} | own for name, own in listed},
        **others,
    }


def identity(folder):
    return load_model(folder / "model").identity


class TimeTeller(torch.nn.Module):
    """A teacher whose first value is each frame's centre, in hundredths of a second.

    Its second is a sample, as far from that centre as the file ``weights`` says.
    """

    hop, centre = 384, 447

    def __init__(self, weights=None):
        super().__init__()
        self.shift = int(Path(weights).read_text()) if weights else 0

    def forward(self, waveform):
        centres = torch.arange(self.centre, len(waveform), self.hop)
        return torch.stack([centres / 160, waveform[centres - self.shift].abs()], 1)


class Listener(torch.nn.Module):
    """Its layers are the log powers of 32 filters, and those after dropout."""

    def __init__(self):
        super().__init__()
        self.filters, self.dropout = torch.nn.Linear(160, 32), torch.nn.Dropout()

    def forward(self, waveform):
        heard = (self.filters(waveform.unfold(1, 160, 80)).square() + 1e-3).log()
        return [heard, self.dropout(heard)]
