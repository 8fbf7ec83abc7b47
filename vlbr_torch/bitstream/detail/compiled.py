"""Reading learned detail in C. Each row waits for the one before, so NumPy cannot batch them."""

import numpy as np
import torch

from vlbr_torch.bitstream import kernels
from vlbr_torch.bitstream.detail.codec import Rows, array_to_rows
from vlbr_torch.bitstream.entropy.rangecoder import RangeDecoder
from vlbr_torch.bitstream.timeline import Integers, Timeline


def read_rows(
    decoder: RangeDecoder,
    detail: kernels.Member,
    max_level: int,
    timeline: Timeline,
    rate_levels: Integers,
) -> Rows | None:
    """Do what `learned.read_rows` does, given `LearnedDetail.c_members`.

    If the C is not built, or the stream is damaged, this returns None and leaves the decoder alone.
    """
    kernel = kernels.find("read_rows")
    if not kernel:
        return None
    sizes = len(timeline.phones), timeline.hop, timeline.samples
    data = np.frombuffer(decoder.payload, np.uint8).copy()
    state, rate_levels = np.array(decoder.state, np.int64), np.array(rate_levels, np.int64)
    codes = np.zeros((len(rate_levels), max_level), np.int64)
    structs = kernels.struct(detail), kernels.struct(*sizes, timeline.phones, timeline.durations)
    kernel(*structs, len(data), *map(torch.from_numpy, (data, state, rate_levels, codes)))
    if state[-1] == kernels.GAVE_UP:
        return None
    decoder.state = tuple(state.tolist())
    return array_to_rows(codes, rate_levels) or ((),) * len(rate_levels)
