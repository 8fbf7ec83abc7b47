"""The detail layer of format 2. A row's depth is the number of its codes, and sets their step."""

from collections.abc import Iterator, Sequence
from itertools import chain, groupby

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.v1.timeline import Integers, Timeline
from vlbr_torch.bitstream.v2.model import (
    DETAIL_LIMIT,
    ESCAPE,
    MEMORY,
    REACH,
    DetailModel,
    Forecast,
)

Rows = Sequence[tuple[int, ...]]

#: The values that follow an escape.
ESCAPED = 2 * DETAIL_LIMIT + 1

BLOCK = 1024  # rows worked on at a time


def code_depths(channel: Channel, rows: int, most: int, given: Sequence[int]) -> Integers:
    """A file's ``(rows,)`` depths, as runs. Rate control makes two, the second one code less."""
    runs = iter([(depth, len(list(run))) for depth, run in groupby(given)])
    depths, start, depth = np.zeros(rows, np.int64), 0, 0
    while left := rows - start:
        wanted, count = next(runs, (0, left))
        if depth and channel.symbol("depth_falls", (), int(wanted == depth - 1)):
            depth -= 1
        else:
            depth = channel.uniform(1 + most, wanted)
        if left > 1 and channel.symbol("depth_changes", (int(start > 0),), int(count < left)):
            left = 1 + channel.uniform(left - 1, count - 1)
        depths[start : start + left], start = depth, start + left
    return depths


def write_rows(channel: Channel, model: DetailModel, timeline: Timeline, rows: Rows) -> None:
    """Pass rows to any channel but a reader."""
    codes, depths = as_array(rows, model.depth)
    for block, forecast in forecasts(model, timeline, codes, depths):
        sent = np.arange(model.depth) < depths[block, None]
        columns = codes[block], symbols(codes[block], forecast), forecast.scale, forecast.offset
        for code, symbol, scale, offset in zip(*(x[sent].tolist() for x in columns), strict=True):
            if channel.symbol("code", (scale, offset), symbol) == ESCAPE:
                channel.uniform(ESCAPED, code + DETAIL_LIMIT)


def read_rows(
    channel: Channel, model: DetailModel, timeline: Timeline, depths: Integers
) -> tuple[tuple[int, ...], ...]:
    """The inverse of `write_rows`."""
    rows: list[tuple[int, ...]] = []
    recent, read = np.zeros((1, model.depth, MEMORY), np.int64), channel.symbol
    for first in range(0, len(depths), BLOCK):
        block = depths[first : first + BLOCK]
        for known, depth in zip(model.known(timeline, block, first), block[:, None], strict=True):
            codes, row, count = np.zeros((1, model.depth), np.int64), [], int(depth[0])
            forecast = model.forecast(recent, known, depth) if count else (codes,) * 3
            for centre, *context in zip(*(x[0, :count].tolist() for x in forecast), strict=True):
                if (symbol := read("code", tuple(context), 0)) == ESCAPE:
                    row.append(channel.uniform(ESCAPED, 0) - DETAIL_LIMIT)
                else:
                    row.append(centre + symbol - REACH)
            rows.append(tuple(row))
            codes[0, :count] = row
            recent[..., :-1], recent[..., -1] = recent[..., 1:], model.values(codes, depth)
    return tuple(rows)


def row_bits(
    costs: NDArray[np.float64],
    model: DetailModel,
    timeline: Timeline,
    codes: Integers,
    depths: Integers,
) -> NDArray[np.float64]:
    """``(R,)`` for ``(R, depth)`` codes, given the ``(SCALES, OFFSETS, symbols)`` costs."""
    bits = np.zeros(len(codes))
    for block, forecast in forecasts(model, timeline, codes, depths):
        found = costs[forecast.scale, forecast.offset, symbols(codes[block], forecast)]
        bits[block] = found.sum(1, where=np.arange(model.depth) < depths[block, None])
    return bits


def forecasts(
    model: DetailModel, timeline: Timeline, codes: Integers, depths: Integers
) -> Iterator[tuple[slice, Forecast]]:
    """Consecutive blocks of rows, each with the forecast that a reader would make."""
    for first in range(0, len(codes), BLOCK):
        block, start = slice(first, first + BLOCK), max(0, first - MEMORY)
        values = model.values(codes[start : block.stop], depths[start : block.stop])
        values = np.pad(values, ((MEMORY - (first - start), 0), (0, 0)))
        recent = sliding_window_view(values[:-1], MEMORY, 0)
        known = model.known(timeline, depths[block], first)
        yield block, model.forecast(recent, known, depths[block])


def symbols(codes: Integers, forecast: Forecast) -> Integers:
    """The symbol that stands for each code."""
    distance = codes - forecast.centre
    return np.where(abs(distance) > REACH, ESCAPE, distance + REACH)


def as_array(rows: Rows, most: int) -> tuple[Integers, Integers]:
    """``(R, most)`` codes, padded with zeros, and ``(R,)`` depths."""
    codes, depths = np.zeros((len(rows), most), np.int64), np.array([*map(len, rows)], np.int64)
    codes[np.arange(most) < depths[:, None]] = np.fromiter(chain.from_iterable(rows), np.int64)
    return codes, depths


def as_rows(codes: Integers, depths: Integers) -> tuple[tuple[int, ...], ...]:
    """The inverse of `as_array`. With no code at all, the layer is not there."""
    pairs = zip(codes, depths.tolist(), strict=True)
    return tuple(tuple(row[:depth].tolist()) for row, depth in pairs) if depths.any() else ()
