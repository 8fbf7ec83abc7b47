"""A personal model from a minute or two of one person's untranscribed speech."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import check_output_folder
from vlbr_torch.io.storage import save_model
from vlbr_torch.training.main import open_run
from vlbr_torch.training.run import Run
from vlbr_torch.training.runtime.fitting import quieten

#: The least speech to learn a voice from, in seconds.
SHORTEST = 3


def adapt(
    recordings: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    base: str = "general",
    device: str = "cpu",
    force: bool = False,
    steps: int | None = None,
    trust: Sequence[str] = (),
) -> None:
    """Fit the model ``base`` to the speaker in an audio file or folder; save it in ``folder``."""
    check_output_folder(Path(folder), force)
    codec = Codec.load(base, device, trust=trust)
    if "generator" not in codec.model.parts:
        raise VlbrError(f"{base}: only a model with a neural generator can be adapted")
    if not Path(recordings).exists():
        raise VlbrError(f"{recordings}: no such file or folder")
    quieten()
    # The paths are set after composing, since Hydra's grammar cannot carry every file name.
    experiment = "adapt" if codec.coder.detail.uniform_levels else "adapt_2"
    config = open_run([f"experiment={experiment}", "data.root=.", "logger=none"]).config
    config["synthesizer"]["steps"] = steps or config["synthesizer"]["steps"]
    config["name"], config["trust"] = Path(folder).resolve().name, trust
    config["data"]["root"], config["base"]["model"] = os.fspath(recordings), base
    config["data"]["test_share"] = 0.0  # there is no speech to spare
    if codec.device.type != "cpu":
        config["trainer"] |= {"accelerator": codec.device.type, "devices": [codec.device.index]}
    with tempfile.TemporaryDirectory() as scratch:
        run = Run(config | {"output": scratch, "cache": str(Path(scratch, "cache"))})
        frames = sum(len(run.features(each).f0) for each in run.utterances("train"))
        if frames * run.analyzer.hop < SHORTEST * SAMPLE_RATE:
            raise VlbrError(
                f"{recordings}: under {SHORTEST} s of usable audio; give a minute or two"
            )
        run.execute()
    save_model(folder, config["name"], run.parts, force, run.base)
