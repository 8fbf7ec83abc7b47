"""Reading the detail layer in C. Each row waits for the one before, so NumPy cannot batch them."""

import numpy as np
import torch

from vlbr_torch.bitstream.entropy.rangecoder import RangeDecoder
from vlbr_torch.bitstream.v1.timeline import Integers, Timeline
from vlbr_torch.bitstream.v2 import detail
from vlbr_torch.bitstream.v2.model import MEMORY, SOURCE, DetailModel
from vlbr_torch.ops import kernels

_MATRICES = "past", "hidden", "output"
_OTHERS = "hidden_bias", "output_bias", "carry", "gains", "steps", "log_gains"


def read_rows(
    decoder: RangeDecoder,
    bounds: Integers,
    model: DetailModel,
    timeline: Timeline,
    depths: Integers,
) -> tuple[tuple[int, ...], ...] | None:
    """As `detail.read_rows`, with the ``(SCALES, OFFSETS, symbols + 1)`` rows of the codes' table.

    If the C is not built, or the stream is damaged, it gives None and leaves the decoder alone.
    """
    if not (kernel := kernels.compiled(SOURCE, "read_rows")):
        return None
    data, state = (
        np.frombuffer(decoder.data, np.uint8).copy(),
        np.array([*decoder.state, 0], np.int64),
    )
    depths, recent = np.array(depths, np.int64), np.zeros((model.depth, MEMORY), np.int64)
    matrices = [model.arrays[name] for name in _MATRICES]
    others = [model.weights[name] for name in _OTHERS]
    rows: list[tuple[int, ...]] = []
    for first in range(0, len(depths), detail.BLOCK):
        block = depths[first : first + detail.BLOCK]
        known = model.known(timeline, block, first)
        codes = np.zeros((len(block), model.depth), np.int64)
        arrays = data, state, bounds, known, block, recent, codes, *matrices, *others
        kernel(*codes.shape, known.shape[1], len(data), *map(torch.from_numpy, arrays))
        if state[-1]:
            return None
        rows += detail.as_rows(codes, block) or [()] * len(block)
    decoder.state = tuple(state[:-1].tolist())
    return tuple(rows)
