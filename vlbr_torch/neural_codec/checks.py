"""What `NeuralCodec` refuses, each with one line that names the cause."""

import torch
from torch import Tensor

from vlbr_torch.audio.convert import check_peak
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.message import DETAIL_HOP, Sizes
from vlbr_torch.models.neural.encoder_base import EncoderNetwork
from vlbr_torch.models.neural.generator_base import GeneratorNetwork
from vlbr_torch.models.neural.hybrid import Hybrid
from vlbr_torch.neural_codec.origin import Origin
from vlbr_torch.tokens import Tokens


def check_networks(
    recognizer: Hybrid, encoder: EncoderNetwork, generator: GeneratorNetwork, sizes: Sizes
) -> None:
    """Refuse networks that were not made for each other."""
    kinds = {getattr(network, "kind", None) for network in (recognizer, generator)}
    shared = {"detail_depth": sizes.detail_depth, "voice_size": sizes.voice_size}
    if not (
        kinds <= set(encoder.partners)
        and recognizer.head.in_features == encoder.options["asr_width"]
        and all(encoder.options[key] == generator.options[key] == n for key, n in shared.items())
        and sizes.detail_hop == DETAIL_HOP
    ):
        raise VlbrError("its encoder does not fit its recogniser, its generator or its sizes")


def check_precision(generator: GeneratorNetwork) -> None:
    """Refuse weights in half precision, which are no longer those of the stored model."""
    dtype = generator.usual_voice.dtype
    if dtype not in (torch.float32, torch.float64):
        raise VlbrError(f"the codec needs its weights in float32, not {dtype}; use autocast")


def check_needs_no_text(generator: GeneratorNetwork) -> None:
    """Refuse to send with a generator that is given stress and accent."""
    if generator.options.get("from_text"):
        raise VlbrError(
            "conventional contexts need the text, which a recording does not have: "
            "use `vlbr speak`, or train with context=baseline or context=proposed"
        )


def recordings(audio: Tensor, lengths: Tensor | None) -> list[Tensor]:
    """The ``(N,)`` recordings of a ``(B, N)`` batch, without their padding."""
    if not (isinstance(audio, Tensor) and audio.dim() == 2 and audio.numel()):
        shape = tuple(audio.shape) if isinstance(audio, Tensor) else type(audio).__name__
        raise VlbrError(f"audio must be a tensor of the shape (batch, samples), not {shape}")
    if not audio.is_floating_point():
        raise VlbrError(f"audio must hold floats within ±1, not {audio.dtype}")
    batch, width = audio.shape
    counts = [width] * batch if lengths is None else _whole_numbers(lengths, batch, "lengths")
    if not 0 < min(counts) <= max(counts) <= width:
        raise VlbrError(f"lengths must be from 1 to the audio's {width} samples")

    ends = torch.tensor(counts).to(audio.device, non_blocking=True)
    is_padding = torch.arange(width, device=audio.device) >= ends[:, None]
    peaks = audio.detach().masked_fill(is_padding, 0).abs().amax(1)
    for index, peak in enumerate(peaks.tolist()):
        with naming(f"audio[{index}]"):
            check_peak(peak)
    return [waveform[:count] for waveform, count in zip(audio.unbind(), counts, strict=True)]


def rate_levels(
    rate_level: int | Tensor, bitrate: float | None, batch: int, sizes: Sizes
) -> list[int]:
    """A rate level for each recording of a batch."""
    if bitrate is not None:
        raise VlbrError("give a bit rate or a rate level, not both")
    levels = torch.as_tensor(rate_level)
    numbers = _whole_numbers(levels if levels.dim() else levels.expand(batch), batch, "rate_level")
    if not 0 <= min(numbers) <= max(numbers) <= sizes.detail_depth:
        raise VlbrError(f"rate_level must be from 0 to {sizes.detail_depth}")
    return numbers


def check_tokens(
    tokens: Tokens, generator: GeneratorNetwork, sizes: Sizes, origin: Origin | None
) -> None:
    """Refuse tokens of another model, and codes of another shape. No value is read."""
    check_precision(generator)
    if not isinstance(tokens, Tokens):
        raise VlbrError(f"expected Tokens, as from `encode`, not {type(tokens).__name__}")
    if tokens.sizes != sizes or (origin and not origin.is_related_to(tokens.model)):
        raise VlbrError("the tokens belong to another model, which alone can read their codes")
    shape = (*tokens.rate_levels.shape, sizes.detail_depth)
    if tokens.codes.shape != shape:
        raise VlbrError(
            f"tokens.codes must have the shape {shape}, not {tuple(tokens.codes.shape)}"
        )


def check_streams(streams: object) -> None:
    """Refuse anything but a list of streams."""
    kinds = bytes, bytearray, memoryview
    if not (isinstance(streams, list | tuple) and all(isinstance(one, kinds) for one in streams)):
        raise VlbrError("expected a list of streams, each as bytes")


def _whole_numbers(values: Tensor, count: int, name: str) -> list[int]:
    values = torch.as_tensor(values)
    if values.shape != (count,) or values.is_floating_point():
        raise VlbrError(
            f"{name} must be {count} integers, one for each recording, "
            f"not {values.dtype} of the shape {tuple(values.shape)}"
        )
    return values.tolist()
