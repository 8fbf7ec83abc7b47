"""Turning a caller's tensor or array into the codec's mono 16 kHz, without guessing."""

from collections.abc import Iterable, Iterator
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.audio.channels import MAX_CHANNELS, mix_blocks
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
    sample_rate = check_rate(sample_rate)
    samples = _channels_last(_to_float(waveform))
    return torch.cat(list(convert_blocks(samples.split(_BLOCK), sample_rate)))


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


def _checked(block: Tensor) -> Tensor:
    if block.shape[1] > MAX_CHANNELS:
        raise VlbrError(f"has {block.shape[1]} channels; at most {MAX_CHANNELS} can be mixed")
    peak = block.detach().abs().max() if len(block) else block.new_zeros(())
    if not peak.isfinite():
        raise VlbrError("the audio holds NaN or infinite samples; replace them with zeros")
    if peak > MAX_PEAK:
        raise VlbrError(
            f"float samples must lie within ±1, but these reach {peak:.0f}; "
            "scale them down (16-bit values by 32768)"
        )
    return block


def _to_float(waveform: Tensor | np.ndarray) -> Tensor:
    if isinstance(waveform, np.ndarray) and waveform.dtype.kind in "fiu":
        # The copy puts right what torch cannot wrap: negative strides and foreign byte order.
        native = np.float32 if waveform.dtype.kind == "f" else waveform.dtype.newbyteorder("=")
        waveform = torch.from_numpy(np.array(waveform, dtype=native, order="C"))
    if not isinstance(waveform, Tensor):
        kind = getattr(waveform, "dtype", type(waveform).__name__)
        raise VlbrError(f"a waveform must be a tensor or an array of real samples, not {kind}")
    if waveform.numel() == 0:
        raise VlbrError("the audio holds no samples")
    if waveform.is_floating_point():
        return waveform if waveform.dtype == torch.float64 else waveform.float()
    if waveform.dtype == torch.int16:
        return waveform.float() / 2**15
    if waveform.dtype == torch.uint8:
        return waveform.float() / 2**7 - 1
    if waveform.dtype == torch.int32:
        samples = waveform.float() / 2**31
        # Samples of 16 or 24 bits held in an int32 would pass for near silence.
        if 0 < samples.abs().max() <= 2**-8 and (waveform % 2**16).any():
            raise VlbrError("these int32 samples may be 16, 24 or 32-bit; pass floats within ±1")
        return samples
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
