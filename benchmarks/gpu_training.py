"""The GPU check's training: ``train.py`` in bfloat16, on sentences that a shipped voice speaks."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from torch import Tensor

from tests.training.tiny_recipe import curve
from vlbr_torch import Codec
from vlbr_torch.audio.files import write_wav

_TRAIN = Path(__file__).parents[1] / "train.py"
_SECONDS_ALLOWED = 240
_SENTENCES = (
    "The ferry leaves the harbour at seven.",
    "Bring warm clothes and a good map.",
    "She sold the old boat last spring.",
    "Rain is likely later in the evening.",
    "We shall wait for you by the bridge.",
    "Call me when you reach the top.",
)
_BRIEFLY = "synthesizer.steps=2", "synthesizer.recipe={batch_size:2,frames:32}"
#: One experiment has every stage of a new codec, and the other every loss, on the shipped one.
EXPERIMENTS = {
    "small": (
        *_BRIEFLY,
        "align={flat_start:2,mixtures:[1],max_misfit:1000}",
        "recognizer={steps:2,batch_size:2,frames:32}",
        "coder.hours=0.001",
    ),
    "finetune": (*_BRIEFLY, "synthesizer.recipe.weights.adversarial=0.5"),
}


def loss_curve(device: torch.device, callbacks: str) -> Tensor:
    """The loss in each of eight steps of fine-tuning. A part of it starts halfway."""
    settings = "synthesizer.steps=8", "synthesizer.losses.adversarial.start=0.5"
    settings += "trainer.log_every_n_steps=1", f"callbacks={callbacks}"
    with tempfile.TemporaryDirectory() as folder:
        run = train("finetune", device, Path(folder), *settings).parent
        return torch.tensor(list(curve(run, "generator", "train/loss").values()))


def train(experiment: str, device: torch.device, folder: Path, *settings: str) -> Path:
    """Run an experiment in a process of its own, in an empty folder. Returns the model's folder."""
    voice = Codec.load("slt")
    for number, text in enumerate(_SENTENCES):
        write_wav(folder / "speech" / f"{number}.wav", voice.synthesize(voice.compose(text)))
        (folder / "speech" / f"{number}.txt").write_text(text)

    trainer = ["trainer=cpu"]
    if device.type != "cpu":
        trainer = ["trainer=gpu", f"trainer.devices=[{device.index}]"]
    command = [sys.executable, _TRAIN, f"experiment={experiment}", *trainer]
    command += ["trainer.precision=bf16-mixed", "trainer.enable_progress_bar=false", "logger=csv"]
    command += ["data={root:speech,test_share:0,validation:['0'],workers:0}", "output=run"]
    finished = subprocess.run(
        [*command, *EXPERIMENTS[experiment], *settings],
        cwd=folder,
        env=os.environ | {"HYDRA_FULL_ERROR": "1"},
        capture_output=True,
        text=True,
        timeout=_SECONDS_ALLOWED,
    )
    if finished.returncode:
        print(finished.stderr[-3000:], file=sys.stderr)
        raise RuntimeError(f"train.py ended with status {finished.returncode}")
    return folder / "run" / "model"
