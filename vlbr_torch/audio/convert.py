"""Turning a caller's tensor or array into the codec's mono 16 kHz, without guessing."""

import math
from collections.abc import Iterable, Iterator, Sequence
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.audio.channels import MAX_CHANNELS, is_batch, mix_blocks
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.resampling import resample_blocks
from vlbr_torch.errors import VlbrError

MIN_RATE, MAX_RATE = 4_000, 768_000
#: Float samples lie within ±1. Processing can overshoot that, but not by this much.
MAX_PEAK = 16.0

_BLOCK = 1 << 18
_MOST_API_CHANNELS = 8


def to_mono_16k(waveform: Tensor | np.ndarray, sample_rate: int) -> Tensor:
    """Convert ``(N,)``, ``(channels, N)`` or ``(N, channels)`` to a float ``(N',)`` at 16 kHz.

    Floats are within ±1; int16, int32 and uint8 are full-scale PCM. The result is float64 for a
    float64 tensor and otherwise float32. It stays on its device and keeps its gradient.
    """
    return all_to_mono_16k([waveform], sample_rate)[0].clone()


def all_to_mono_16k(waveforms: Sequence[Tensor | np.ndarray], sample_rate: int) -> list[Tensor]:
    """`to_mono_16k` for each, but what needs no change is not copied, and a host waits once."""
    sample_rate = check_rate(sample_rate)
    recordings = [_as_channels(waveform, sample_rate) for waveform in waveforms]
    for device in {samples.device for samples in recordings}:
        held = [samples.detach() for samples in recordings if samples.device == device]
        for values in held if device.type == "cpu" else [torch.cat([x.flatten() for x in held])]:
            check_peak(float(values.abs().max()))
    return [_converted(samples, sample_rate) for samples in recordings]


def _converted(samples: Tensor, sample_rate: int) -> Tensor:
    if samples.shape[1] == 1 and sample_rate == SAMPLE_RATE:
        return samples[:, 0]
    mono = mix_blocks(samples.split(_BLOCK), sample_rate)
    return torch.cat(list(resample_blocks(mono, sample_rate)))


def _as_channels(waveform: Tensor | np.ndarray, sample_rate: int) -> Tensor:
    """One recording as ``(N, channels)`` floats."""
    floats = ScaleWatch().as_float(waveform)
    samples = _channels_last(floats)
    is_stereo_file = floats.shape[1:] == (2,)  # as soundfile reads it
    if samples.shape[1] > 1 and not is_stereo_file and is_batch(samples, sample_rate):
        raise VlbrError(
            f"shape {tuple(floats.shape)} holds {samples.shape[1]} unrelated sounds; pass a batch "
            "as a list, or mix the channels of one recording yourself"
        )
    return samples


def mix_chunk(chunk: Tensor) -> Tensor:
    """Mix a float chunk of a call at 16 kHz to ``(N,)``. A chunk is never taken for a batch."""
    return torch.cat(list(convert_blocks([_channels_last(chunk)], SAMPLE_RATE)))


def convert_blocks(blocks: Iterable[Tensor], sample_rate: int) -> Iterator[Tensor]:
    """Turn consecutive float ``(N, channels)`` blocks into mono ones at 16 kHz."""
    return resample_blocks(mix_blocks(map(_checked, blocks), sample_rate), sample_rate)


def check_rate(sample_rate: object) -> int:
    """Return the rate as an int, if it is one that audio can have."""
    if isinstance(sample_rate, Tensor | np.ndarray) and sample_rate.ndim == 0:
        sample_rate = sample_rate.item()
    rate = float(sample_rate) if isinstance(sample_rate, Real) else 0.0
    if not (MIN_RATE <= rate <= MAX_RATE and rate.is_integer()):
        raise VlbrError(
            f"the sample rate must be a whole number from {MIN_RATE} to {MAX_RATE} Hz, "
            f"not {sample_rate!r}"
        )
    return int(rate)


class ScaleWatch:
    """Refuses tiny int32 samples: 16 or 24 bits held in them would pass for near silence.

    Once a recording has been loud, its scale is known, and its quiet chunks are taken.
    """

    def __init__(self) -> None:
        self._was_loud = False

    def as_float(self, chunk: Tensor | np.ndarray) -> Tensor:
        """Floats within ±1 of the same shape, taking int32 for full scale."""
        chunk = _to_tensor(chunk)
        if chunk.dtype != torch.int32:
            return _to_float(chunk)
        samples = chunk.float() / 2**31
        self._was_loud |= bool(samples.abs().max() > 2**-8)
        if not self._was_loud and (chunk % 2**16).any():  # else 16 bits at full scale
            raise VlbrError("these int32 samples may be 16, 24 or 32-bit; pass floats within ±1")
        return samples


def _checked(block: Tensor) -> Tensor:
    if block.shape[1] > MAX_CHANNELS:
        raise VlbrError(f"has {block.shape[1]} channels; at most {MAX_CHANNELS} can be mixed")
    if len(block):
        check_peak(float(block.detach().abs().max()))
    return block


def check_peak(peak: float) -> None:
    """Refuse float samples whose largest magnitude is this."""
    if not math.isfinite(peak):
        raise VlbrError("the audio holds NaN or infinite samples; replace them with zeros")
    if peak > MAX_PEAK:
        raise VlbrError(
            f"float samples must lie within ±1, but these reach {peak:.0f}; "
            "scale them down (16-bit values by 32768)"
        )


def _to_tensor(waveform: Tensor | np.ndarray) -> Tensor:
    if isinstance(waveform, np.ndarray) and waveform.dtype.kind in "fiu":
        # The copy puts right what torch cannot wrap: negative strides and foreign byte order.
        native = np.float32 if waveform.dtype.kind == "f" else waveform.dtype.newbyteorder("=")
        waveform = torch.from_numpy(np.array(waveform, dtype=native, order="C"))
    if not isinstance(waveform, Tensor):
        kind = getattr(waveform, "dtype", type(waveform).__name__)
        raise VlbrError(f"a waveform must be a tensor or an array of real samples, not {kind}")
    if waveform.numel() == 0:
        raise VlbrError("the audio holds no samples")
    return waveform


def _to_float(waveform: Tensor) -> Tensor:
    if waveform.is_floating_point():
        return waveform if waveform.dtype == torch.float64 else waveform.float()
    if waveform.dtype == torch.int16:
        return waveform.float() / 2**15
    if waveform.dtype == torch.uint8:
        return waveform.float() / 2**7 - 1
    raise VlbrError(f"{waveform.dtype} samples have no known scale; pass int16 or floats within ±1")


def _channels_last(samples: Tensor) -> Tensor:
    shape = tuple(samples.shape)
    samples = samples.squeeze()
    if samples.ndim <= 1:
        return samples.reshape(-1, 1)
    if len(shape) == 2 and min(shape) <= _MOST_API_CHANNELS < max(shape):
        return samples if shape[0] > shape[1] else samples.T
    raise VlbrError(
        f"cannot tell channels from time in shape {shape}; pass (samples,), up to "
        f"{_MOST_API_CHANNELS} channels on either axis, or a list for a batch"
    )
