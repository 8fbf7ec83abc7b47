"""The detail codec of transform-coded models, which files of format 2 use.

A row's rate level sets the step size of its codes as well as their number, and may change from row
to row. Each code is sent under the logistic distribution that an `IntegerEntropyModel` predicts.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, groupby

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from vlbr_torch.bitstream import container, kernels
from vlbr_torch.bitstream.detail import compiled
from vlbr_torch.bitstream.detail.codec import DetailCodec, Rows, rows_to_array, sent_mask
from vlbr_torch.bitstream.detail.entropy_model import (
    ESCAPE,
    MEMORY,
    OFFSETS,
    REACH,
    SCALES,
    IntegerEntropyModel,
    LogisticParams,
)
from vlbr_torch.bitstream.entropy.channel import Channel, Reader
from vlbr_torch.bitstream.entropy.estimation import to_frequencies
from vlbr_torch.bitstream.entropy.rangecoder import TOTAL
from vlbr_torch.bitstream.entropy.tables import Context, Table
from vlbr_torch.bitstream.layers.validation import require, require_within
from vlbr_torch.bitstream.limits import LEARNED_MAX_CODE
from vlbr_torch.bitstream.timeline import Integers, Timeline
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Message

#: Rows are predicted this many at a time, which bounds the memory that a long message takes.
BLOCK_ROWS = 1024

#: An escape is followed by the code itself, as one of this many equally likely values.
_CODE_VALUES = 2 * LEARNED_MAX_CODE + 1
#: In training, each row of the table ``code`` counts its prior as this many codes.
_PRIOR_CODES = 400
#: The names of the entropy model's arrays start with this in a stored coder.
_STORED_PREFIX = "model."


class LearnedDetail(DetailCodec):
    """Codes rows of any lengths, with an entropy model and a coder's tables."""

    kind = "coder-2"
    file_mark = container.FORMAT_2_MARK
    uniform_levels = False
    max_code = LEARNED_MAX_CODE

    def __init__(self, model: IntegerEntropyModel, tables: Mapping[str, Table]) -> None:
        self.model, self.max_level, self._tables = model, model.max_level, tables

    def validate(self, message: Message) -> None:
        rows = message.detail
        if not rows:
            return
        require(
            len(rows) == message.rows and 0 < max(map(len, rows)) <= self.max_level,
            f"the detail layer needs {message.rows} rows of up to {self.max_level} codes",
        )
        allowed = range(-LEARNED_MAX_CODE, LEARNED_MAX_CODE + 1)
        require_within(chain.from_iterable(rows), allowed, "detail codes")

    def code_file(self, channel: Channel, timeline: Timeline, rows: Rows) -> Rows:
        channel.begin("framing")
        if channel.symbol("has_detail", (), 0):  # format 2 keeps this flag of format 1, always 0
            raise VlbrError("it holds detail of another format")
        channel.begin("detail" if rows else "framing")
        lengths = [len(row) for row in rows]
        rate_levels = _code_rate_levels(channel, timeline.rows, self.max_level, lengths)
        return self._code_rows(channel, timeline, rate_levels, rows)

    def code_packet(self, channel: Channel, timeline: Timeline, rows: Rows) -> Rows:
        if len(set(map(len, rows))) > 1:
            raise VlbrError("the rows of a packet must be equally long")
        rate_level = channel.symbol("packet_depth", (), len(rows[0]) if rows else 0)
        return self._code_rows(channel, timeline, np.full(timeline.rows, rate_level), rows)

    def row_bits(
        self, timeline: Timeline, codes: Integers, rate_levels: Integers
    ) -> NDArray[np.float64]:
        bits = np.zeros(len(codes))
        if not rate_levels.any():
            return bits
        if missing_columns := self.max_level - codes.shape[1]:
            codes = np.pad(codes, ((0, 0), (0, missing_columns)))
        for block, params in _predict_blocks(self.model, timeline, codes, rate_levels):
            symbols = _symbols(codes[block], params)
            code_bits = self._symbol_bits[params.scale, params.offset, symbols]
            bits[block] = code_bits.sum(1, where=sent_mask(rate_levels[block], self.max_level))
        return bits

    def stored_arrays(self) -> dict[str, np.ndarray]:
        return {_STORED_PREFIX + name: array for name, array in self.model.arrays.items()}

    @cached_property
    def bounds(self) -> NDArray[np.int32]:
        """The cumulative frequencies of the table ``code``: ``(SCALES, OFFSETS, symbols + 1)``."""
        table = self._tables["code"]
        rows = [table.row_of(context) for context in np.ndindex(SCALES, OFFSETS)]
        bounds = np.pad(table.frequencies[rows], ((0, 0), (1, 0))).cumsum(1, np.int32)
        return bounds.reshape(SCALES, OFFSETS, -1)

    @cached_property
    def c_members(self) -> kernels.Member:
        """The members of the C's struct ``Detail``."""
        names = "has_detail", "depth_falls", "depth_changes"
        return self.model.c_members, self.bounds, *(self._tables[n].search_arrays for n in names)

    @cached_property
    def _symbol_bits(self) -> NDArray[np.float64]:
        """The ``(SCALES, OFFSETS, symbols)`` bits of a code, with what follows an escape."""
        bits = np.log2(TOTAL / np.diff(self.bounds))
        bits[..., ESCAPE] += np.log2(_CODE_VALUES)
        return bits

    def _code_rows(
        self, channel: Channel, timeline: Timeline, rate_levels: Integers, rows: Rows
    ) -> Rows:
        if not rate_levels.any():
            return ()
        if not isinstance(channel, Reader):
            _write_rows(channel, self.model, timeline, rows)
            return tuple(rows)
        decoded = compiled.read_rows(
            channel.decoder, self.c_members, self.max_level, timeline, rate_levels
        )
        return decoded or read_rows(channel, self.model, timeline, rate_levels)


def stored_entropy_model(arrays: Mapping[str, np.ndarray]) -> IntegerEntropyModel:
    """Return the entropy model among the arrays of a stored coder."""
    names = [name for name in arrays if name.startswith(_STORED_PREFIX)]
    return IntegerEntropyModel({name.removeprefix(_STORED_PREFIX): arrays[name] for name in names})


def alphabet_sizes(model: IntegerEntropyModel) -> dict[str, int]:
    """Return the number of symbols in each table that `fit_tables` makes."""
    return {
        "code": 1 + ESCAPE,
        "depth_falls": 2,
        "depth_changes": 2,
        "packet_depth": 1 + model.max_level,
    }


def fit_tables(
    model: IntegerEntropyModel,
    prior: NDArray[np.float64],
    messages: Iterable[Message],
    live_rate_level: int,
) -> dict[str, Table]:
    """Return this codec's tables. `Coder.with_learned_detail` explains the arguments."""
    counts = _PRIOR_CODES * prior
    for message in messages:
        codes, rate_levels = rows_to_array(message.detail, model.max_level)
        for block, params in _predict_blocks(model, Timeline.of(message), codes, rate_levels):
            sent = sent_mask(rate_levels[block], model.max_level)
            symbols = _symbols(codes[block], params)
            np.add.at(counts, (params.scale[sent], params.offset[sent], symbols[sent]), 1)
    code_weights = {context: counts[context] for context in np.ndindex(SCALES, OFFSETS)}
    # A packet's rate level is usually near the live one, or else 0, in a pause.
    distances = np.arange(1, 1 + model.max_level) - live_rate_level
    level_weights = 1 / (25 + distances**2) ** 1.5
    return {
        "code": _table({(): np.ones(1 + ESCAPE)} | code_weights),
        "depth_falls": _table({(): (1, 15)}),
        "depth_changes": _table({(): (1, 3), (1,): (15, 1)}),
        "packet_depth": _table({(): (level_weights.sum() / 8, *level_weights)}),
    }


def read_rows(
    channel: Channel, model: IntegerEntropyModel, timeline: Timeline, rate_levels: Integers
) -> Rows:
    """Read the codes row by row, since each row's distributions depend on the rows before it."""
    rows: list[tuple[int, ...]] = []
    history = np.zeros((1, model.max_level, MEMORY), np.int64)
    for first in range(0, len(rate_levels), BLOCK_ROWS):
        block_levels = rate_levels[first : first + BLOCK_ROWS]
        conditioning = model.conditioning(timeline, block_levels, first)
        for index, count in enumerate(block_levels.tolist()):
            rate_level = block_levels[index : index + 1]
            codes = np.zeros((1, model.max_level), np.int64)
            if count:
                params = model.predict(history, conditioning[index], rate_level)
                codes[0, :count] = _read_codes(channel, params, count)
            rows.append(tuple(codes[0, :count].tolist()))
            history[..., :-1] = history[..., 1:]
            history[..., -1] = model.dequantize(codes, rate_level)
    return tuple(rows)


def _read_codes(channel: Channel, params: LogisticParams, count: int) -> list[int]:
    """Read the first ``count`` codes of one row, given their ``(1, D)`` distributions."""
    codes = []
    columns = (field[0, :count].tolist() for field in params)
    for centre, scale, offset in zip(*columns, strict=True):
        symbol = channel.symbol("code", (scale, offset), 0)
        if symbol == ESCAPE:
            codes.append(channel.uniform(_CODE_VALUES, 0) - LEARNED_MAX_CODE)
        else:
            codes.append(centre + symbol - REACH)
    return codes


def _write_rows(
    channel: Channel, model: IntegerEntropyModel, timeline: Timeline, rows: Rows
) -> None:
    """Pass the codes to any channel but a reader."""
    codes, rate_levels = rows_to_array(rows, model.max_level)
    for block, params in _predict_blocks(model, timeline, codes, rate_levels):
        sent = sent_mask(rate_levels[block], model.max_level)
        fields = codes[block], _symbols(codes[block], params), params.scale, params.offset
        columns = (field[sent].tolist() for field in fields)
        for code, symbol, scale, offset in zip(*columns, strict=True):
            if channel.symbol("code", (scale, offset), symbol) == ESCAPE:
                channel.uniform(_CODE_VALUES, code + LEARNED_MAX_CODE)


def _code_rate_levels(
    channel: Channel, row_count: int, max_level: int, source: Sequence[int]
) -> Integers:
    """Pass a file's ``(R,)`` rate levels as runs. An empty ``source`` stands for all zeros.

    The cheapest change is a fall by one, which is what rate control makes to fill a budget.
    """
    runs = iter([(level, len(list(run))) for level, run in groupby(source)])
    rate_levels = np.zeros(row_count, np.int64)
    start, level = 0, 0
    while rows_left := row_count - start:
        next_level, length = next(runs, (0, rows_left))
        if level and channel.symbol("depth_falls", (), int(next_level == level - 1)):
            level -= 1
        else:
            level = channel.uniform(1 + max_level, next_level)
        ends_early = int(length < rows_left)
        if rows_left > 1 and channel.symbol("depth_changes", (int(start > 0),), ends_early):
            length = 1 + channel.uniform(rows_left - 1, length - 1)
        else:
            length = rows_left
        rate_levels[start : start + length] = level
        start += length
    return rate_levels


def _predict_blocks(
    model: IntegerEntropyModel, timeline: Timeline, codes: Integers, rate_levels: Integers
) -> Iterator[tuple[slice, LogisticParams]]:
    """Yield consecutive blocks of rows, each with the distributions that a reader would predict."""
    for first in range(0, len(codes), BLOCK_ROWS):
        block = slice(first, first + BLOCK_ROWS)
        rows_before = min(first, MEMORY)
        extended = slice(first - rows_before, block.stop)
        values = model.dequantize(codes[extended], rate_levels[extended])
        values = np.pad(values, ((MEMORY - rows_before, 0), (0, 0)))
        history = sliding_window_view(values[:-1], MEMORY, 0)
        conditioning = model.conditioning(timeline, rate_levels[block], first)
        yield block, model.predict(history, conditioning, rate_levels[block])


def _symbols(codes: Integers, params: LogisticParams) -> Integers:
    """Return the symbol that stands for each code."""
    distance = codes - params.centre
    return np.where(abs(distance) > REACH, ESCAPE, distance + REACH)


def _table(rows: Mapping[Context, Iterable[float]]) -> Table:
    """Make a table from the weights of the symbols in each context, the empty context first."""
    width = max(map(len, rows))
    contexts = [(len(context), *context, *[0] * (width - len(context))) for context in rows]
    weights = np.array([list(row) for row in rows.values()], np.float64)
    probabilities = weights / weights.sum(1, keepdims=True)
    return Table(np.array(contexts, np.int16), to_frequencies(probabilities))
