"""The encoder of Moonshine tiny (Jeffries et al. 2024), taken from the model that ships with it.

It can serve three times: fused into the recogniser, as the recogniser's teacher, and in the
`AsrFeatureLoss`.
"""

from collections.abc import Sequence

from torch import Tensor, nn

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part, load_model
from vlbr_torch.models.neural.blocks import layer_norm
from vlbr_torch.models.neural.fused import FusedRecognizer
from vlbr_torch.models.neural.moonshine import FIELD, HOP, MoonshineEncoder

_HOLDER, _LAYERS = "general-2", 6


def holding_part() -> Part:
    """The stored recogniser that has Moonshine's weights."""
    return load_model(_HOLDER).parts["recognizer"]


def moonshine_up_to(layers: Sequence[int]) -> MoonshineEncoder:
    """Moonshine's frozen encoder, as far as the last of these layers, which count from 1."""
    if not layers or not all(1 <= layer <= _LAYERS for layer in layers):
        raise VlbrError(f"Moonshine has the layers 1 to {_LAYERS}, not {list(layers)}")
    encoder = FusedRecognizer.from_part(holding_part()).pretrained_encoder
    del encoder.layers[max(layers) :]
    encoder.options["layers"] = max(layers)
    return encoder.requires_grad_(False)


class MoonshineLayers(nn.Module):
    """A network for the `AsrFeatureLoss`, which gives the outputs of these ``layers``."""

    def __init__(self, layers: Sequence[int]) -> None:
        super().__init__()
        self.layers, self.encoder = list(layers), moonshine_up_to(layers)

    def forward(self, waveform: Tensor) -> list[Tensor]:
        """``(B, N)`` samples at 16 kHz give ``(B, N / 384, 288)`` for each layer."""
        outputs = self.encoder(waveform)
        return [outputs[layer - 1] for layer in self.layers]


class MoonshineTeacher(nn.Module):
    """A `Teacher`: the normalised output of one ``layer``, by default the last.

    Moonshine's last norm also has a gain for each channel, which is not stored. It is not needed,
    since distillation standardises each channel.
    """

    hop, centre, batched = HOP, FIELD // 2, True

    def __init__(self, layer: int = _LAYERS) -> None:
        super().__init__()
        self.encoder = moonshine_up_to([layer])

    def forward(self, waveform: Tensor) -> Tensor:
        """``(B, N)`` samples at 16 kHz, at any level, give ``(B, N / 384, 288)``."""
        return layer_norm(self.encoder(waveform)[-1])
