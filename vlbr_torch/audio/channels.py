"""Mixing channels down to one, and telling them from the rows of a batch."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, cosine_similarity, normalize, pad

MAX_CHANNELS = 64
_CELLS_A_SECOND = 50
#: A batch is told from the first seconds, in frames of 128 ms every 32 ms, from 60 Hz to 2 kHz.
_JUDGED_SECONDS, _HOP_SECONDS, _HOPS_A_FRAME, _JUDGED_BINS = 20, 0.032, 4, slice(8, 256)
#: Two rows of a batch sound together for so many frames, and for this share of their sound.
_LEAST_OVERLAP_FRAMES, _LEAST_OVERLAP_SHARE = 8, 0.25
#: Two microphones in one room are more alike than this, at a delay of at most so many frames.
_LEAST_LIKENESS, _LONGEST_DELAY = 0.25, 3


def mix_blocks(blocks: Iterable[Tensor], sample_rate: int) -> Iterator[Tensor]:
    """Turn consecutive ``(N, channels)`` blocks into mono ones.

    A plain mean would cancel an inverted channel and halve the level beside a silent one. Here
    each 20 ms is weighted by the channels' covariance so far, wherever the blocks were cut.
    """
    size = sample_rate // _CELLS_A_SECOND
    history: Tensor | float = 0.0
    held: Tensor | None = None
    for block in blocks:
        if block.shape[1] == 1:
            yield block[:, 0]
            continue
        held = block if held is None else torch.cat([held, block])
        whole = len(held) // size * size
        if whole:
            mono, history = _mix(held[:whole].unflatten(0, (-1, size)), history)
            held = held[whole:]
            yield mono
    if held is not None and len(held):
        yield _mix(pad(held, (0, 0, 0, size - len(held)))[None], history)[0][: len(held)]


def is_batch(samples: Tensor, sample_rate: int) -> bool:
    """Whether ``(N, channels)`` are mostly unrelated sounds at the same time, as in a batch.

    Microphones in one room hear the same sound, and the sides of a call take turns.
    """
    hop = round(_HOP_SECONDS * sample_rate)
    size = _HOPS_A_FRAME * hop
    rows = samples[: _JUDGED_SECONDS * sample_rate].detach().T.cpu().float()
    if rows.shape[1] < size or not rows.isfinite().all():
        return False
    window = torch.hann_window(size)
    magnitudes = (torch.fft.rfft(row.unfold(0, size, hop) * window).abs() for row in rows)
    spectra = [row[:, _JUDGED_BINS] for row in magnitudes if row[:, _JUDGED_BINS].any()]
    verdicts = [_are_unrelated(first, second) for first, second in combinations(spectra, 2)]
    return 2 * sum(verdicts) > len(verdicts)


def _are_unrelated(first: Tensor, second: Tensor) -> bool:
    """Whether two magnitude spectrograms ``(frames, bins)`` hold different sounds at once."""
    unpadded = min(int(row.any(1).nonzero()[-1]) for row in (first, second)) + 1
    spectra = torch.stack([first[:unpadded], second[:unpadded]])
    power = spectra.square().sum(2)
    # Sound is within 25 dB of a row's peak, and 6 dB over its steady noise.
    floor = power.quantile(0.1, 1, keepdim=True)
    sounds = power > torch.maximum(0.003 * power.amax(1, keepdim=True), 4 * floor)
    together = sounds.all(0)
    if together.sum() < max(_LEAST_OVERLAP_FRAMES, _LEAST_OVERLAP_SHARE * int(sounds.any(0).sum())):
        return False
    # The harmonics tell a voice. The loudness and the broad shape are much the same in all speech.
    detail = normalize(spectra, dim=2).sqrt() * sounds[..., None]
    mean = detail.sum(1) / sounds.sum(1, keepdim=True)
    detail = (detail - mean[:, None]) * sounds[..., None]
    detail = detail - avg_pool1d(detail, 61, 1, 30, count_include_pad=False)
    likeness = max(
        float(cosine_similarity(detail[0].flatten(), detail[1].roll(delay, 0).flatten(), 0))
        for delay in range(-_LONGEST_DELAY, _LONGEST_DELAY + 1)
    )
    return likeness < _LEAST_LIKENESS


def _mix(cells: Tensor, history: Tensor | float) -> tuple[Tensor, Tensor]:
    """Mix ``(cells, samples, channels)``; also return the covariance accumulated at its end."""
    centred = cells.detach() - cells.detach().mean(1, keepdim=True)
    covariance = history + (centred.mT @ centred).cpu().double().cumsum(0)
    power = covariance.diagonal(dim1=1, dim2=2)
    # Polarity and level follow the first channel that is within 6 dB of the loudest.
    reference = (4 * power >= power.amax(1, keepdim=True)).byte().argmax(1)
    rows = torch.arange(len(cells))
    shared, reference_power = covariance[rows, reference], power[rows, reference, None]
    sign = torch.where(shared < -0.5 * (power * reference_power).sqrt(), -1.0, 1.0)
    copies = ((sign * shared).sum(1, keepdim=True) / reference_power).nan_to_num(cells.shape[2])
    weights = (sign / copies.clamp(min=1)).to(cells)
    return (cells * weights[:, None]).sum(2).flatten(), covariance[-1]
