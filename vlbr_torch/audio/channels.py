"""Mixing channels down to one, so that a silent or inverted channel costs nothing."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

MAX_CHANNELS = 64
_CELLS_A_SECOND = 50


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
