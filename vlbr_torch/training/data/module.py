"""The networks' data module: batches that depend on the seed and the step alone."""

import os
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate

from vlbr_torch.errors import VlbrError
from vlbr_torch.training.data.batch import Batch, Plan, collate, render
from vlbr_torch.training.data.bundle import Bundle
from vlbr_torch.training.data.corpus import Corpus
from vlbr_torch.training.data.sampler import Sampler

#: Draws one example from a sampler by torch's global generator, augmented if the flag is set.
#: Beside its plan it gives any other entries that the batch is to have.
Draw = Callable[[Sampler, bool], tuple[Plan, Batch]]

_MOST_WORKERS_BESIDE_CPU, _MOST_WORKERS_BESIDE_GPU = 2, 8


def seed_for(*counts: int) -> int:
    """A seed of its own for every tuple of whole numbers."""
    return int(np.random.SeedSequence([count % 2**32 for count in counts]).generate_state(1)[0])


def loader_workers(device: torch.device, ranks: int) -> int:
    """How many processes should draw batches for each of this machine's ``ranks``."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # SLURM binds each task to its own cores, so those are one rank's share already.
    own_cores = int(os.environ.get("SLURM_CPUS_PER_TASK") or (cores or 1) // ranks)
    if device.type != "cpu":
        return max(0, min(own_cores - 1, _MOST_WORKERS_BESIDE_GPU))
    # A worker that takes a core from one of torch's threads stalls them all.
    return max(0, min(own_cores - torch.get_num_threads(), _MOST_WORKERS_BESIDE_CPU))


class SpeechDataModule(pl.LightningDataModule):
    """Example ``i`` has a seed of its own, and each rank's workers draw a share of every batch.

    So neither resuming nor the number of ranks or workers changes the batches. The workers only
    cut and draw; a batch is augmented and analysed on the device. Its ``is_live`` stays on the
    host, where it decides the shapes of the passes through a fused recogniser.

    Args:
        corpus: Its settings may say how many workers to start.
        training, validation: What ``draw`` draws from. The second may be empty.
        draw: Plans one example.
        batch_size: Examples in a batch, over all ranks.
        seed: The run's.
        validation_batches: The same examples are scored each time, without augmentation.
    """

    def __init__(
        self,
        corpus: Corpus,
        training: Sampler,
        validation: Sampler,
        draw: Draw,
        batch_size: int,
        seed: int,
        validation_batches: int = 4,
    ) -> None:
        super().__init__()
        if not training:
            raise VlbrError(f"{corpus.settings.root}: there are no usable recordings to train on")
        self.corpus, self.batch_size = corpus, batch_size
        self.training = _Examples(training, draw, seed, augmented=True)
        self.validation = _Examples(validation, draw, seed, augmented=False)
        self.validation_batches = validation_batches if validation else 0

    def train_dataloader(self) -> DataLoader:
        """The batches from the trainer's present step to its last."""
        trainer, workers = self._trainer, self.corpus.settings.workers
        if workers is None:
            workers = loader_workers(trainer.strategy.root_device, trainer.num_devices)
        per_step = trainer.accumulate_grad_batches
        end = trainer.max_steps * per_step
        return self._loader(self.training, lambda: trainer.global_step * per_step, end, workers)

    def val_dataloader(self) -> DataLoader:
        """A few batches, which are quicker to draw than workers are to start."""
        return self._loader(self.validation, lambda: 0, self.validation_batches, 0)

    def transfer_batch_to_device(
        self, batch: tuple[Bundle, Tensor], device: torch.device, dataloader_idx: int
    ) -> Batch:
        """Move what the workers drew, and make the examples there."""
        bundle, is_live = batch
        plan, others = bundle.open(device)
        return render(plan, self.corpus.analyzer)._asdict() | others | {"is_live": is_live}

    @property
    def _trainer(self) -> pl.Trainer:
        assert self.trainer is not None
        return self.trainer

    def _loader(
        self, examples: "_Examples", first: Callable[[], int], end: int, workers: int
    ) -> DataLoader:
        trainer = self._trainer
        if self.batch_size < 1 or self.batch_size % trainer.world_size:
            raise VlbrError(
                f"batch_size is {self.batch_size}, and must be a positive multiple "
                f"of the number of processes, {trainer.world_size}"
            )
        share = range(trainer.global_rank, self.batch_size, trainer.world_size)
        return DataLoader(
            examples,
            batch_sampler=_Batches(share, first, end),
            num_workers=workers,
            collate_fn=_collate,
            pin_memory=trainer.strategy.root_device.type == "cuda",
            generator=torch.Generator(),
        )


class _Examples(Dataset):
    def __init__(self, sampler: Sampler, draw: Draw, seed: int, augmented: bool) -> None:
        self.sampler, self.draw, self.seed, self.augmented = sampler, draw, seed, augmented

    @torch.no_grad()
    def __getitem__(self, index: int) -> tuple[Plan, Batch]:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed_for(self.seed, self.augmented, index))
            return self.draw(self.sampler, self.augmented)


def _collate(examples: Sequence[tuple[Plan, Batch]]) -> tuple[Bundle, Tensor]:
    plans, entries = zip(*examples, strict=True)
    others = default_collate(list(entries))
    is_live = others.pop("is_live")
    return Bundle.of((collate(plans), others)), is_live


class _Batches:
    """One rank's ``share`` of the examples of each batch, from batch ``first()`` up to ``end``."""

    def __init__(self, share: range, first: Callable[[], int], end: int) -> None:
        self.share, self.first, self.end = share, first, end

    def __len__(self) -> int:
        return self.end

    def __iter__(self) -> Iterator[list[int]]:
        for batch in range(self.first(), self.end):
            yield [batch * self.share.stop + place for place in self.share]
