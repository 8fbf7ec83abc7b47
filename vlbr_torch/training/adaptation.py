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
    trust: Sequence[str] = (),
    settings: Sequence[str] = (),
) -> None:
    """Fit the model ``base`` to the speaker in an audio file or folder; save it in ``folder``.

    ``settings`` are Hydra overrides for ``experiment=adapt``.
    """
    check_output_folder(Path(folder), force)
    codec = Codec.load(base, device, trust=trust)
    if "entropy" not in codec.model.parts:
        raise VlbrError(f"{base}: only a neural model of general-2's design can be adapted")
    if not Path(recordings).exists():
        raise VlbrError(f"{recordings}: no such file or folder")
    quieten()
    # The paths are set after composing, since Hydra's grammar cannot carry every file name.
    overrides = ["experiment=adapt", "data.root=.", "logger=none"]
    overrides.append("trainer=cpu" if codec.device.type == "cpu" else "trainer=gpu")
    config = open_run([*overrides, *settings]).config
    config["name"], config["trust"] = Path(folder).resolve().name, trust
    config["data"]["root"], config["base"]["model"] = os.fspath(recordings), base
    if codec.device.type != "cpu":
        config["trainer"] |= {"accelerator": codec.device.type, "devices": [codec.device.index]}
    with tempfile.TemporaryDirectory() as scratch:
        run = Run(config | {"output": scratch, "cache": str(Path(scratch, "cache"))})
        frames = sum(run.corpus.place(utterance).frames for utterance in run.utterances("train"))
        if frames * run.analyzer.hop < SHORTEST * SAMPLE_RATE:
            raise VlbrError(
                f"{recordings}: under {SHORTEST} s of usable audio; give a minute or two"
            )
        run.execute()
    save_model(folder, config["name"], run.parts, force, run.base)
