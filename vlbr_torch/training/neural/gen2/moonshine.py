"""The default teacher: the encoder of Moonshine tiny (Jeffries et al. 2024), in onnxruntime."""

import importlib.util
from pathlib import Path

import torch
from torch import Tensor, nn

from vlbr_torch.errors import VlbrError

_INSTALL = 'install the extra "teacher", as in pip install ".[teacher]"'


class Moonshine(nn.Module):
    """A `vlbr_torch.training.neural.gen2.teacher.Teacher`.

    Args:
        model: Its ``encoder_model.ort``; by default the one in the package moonshine-voice.
    """

    hop, centre = 384, 447

    def __init__(self, model: str | None = None) -> None:
        super().__init__()
        path = model_path(model)
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        self._session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])

    def forward(self, waveform: Tensor) -> Tensor:
        """``(N,)`` samples at 16 kHz and at any level give ``(T, 288)``."""
        x = (waveform * (0.5 / (waveform.abs().max() + 1e-6)))[None]
        given = {"input_values": x.numpy(), "attention_mask": torch.ones_like(x).long().numpy()}
        return torch.from_numpy(self._session.run(None, given)[0][0])


def model_path(model: str | None) -> Path:
    """The file of this name, or else the packaged one, once it is known that it can be read."""
    if not importlib.util.find_spec("onnxruntime"):
        raise VlbrError(f"the teacher needs onnxruntime: {_INSTALL}")
    path = Path(model) if model else _packaged()
    if not path.is_file():
        raise VlbrError(f"{path}: no such file; for the teacher, {_INSTALL}")
    return path


def _packaged() -> Path:
    """The package is not imported, since that would load its audio libraries."""
    spec = importlib.util.find_spec("moonshine_voice")
    if not (spec and spec.origin):
        raise VlbrError(f"the teacher needs moonshine-voice: {_INSTALL}")
    return Path(spec.origin).parent / "assets" / "tiny-en" / "encoder_model.ort"
