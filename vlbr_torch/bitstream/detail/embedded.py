"""The first generation's detail codec, which files of format 1 use.

Its codes are embedded: a row at a lower rate level is the start of the row at a higher one. Each
code is sent under a table that is chosen by a linear prediction of its mean and spread.
"""

from collections.abc import Mapping
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from vlbr_torch.bitstream import container
from vlbr_torch.bitstream.detail.codec import DetailCodec, Rows
from vlbr_torch.bitstream.detail.prediction import Predictor, row_contexts
from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.entropy.tables import Table
from vlbr_torch.bitstream.layers.validation import require, require_within, validate_common_layers
from vlbr_torch.bitstream.limits import EMBEDDED_MAX_CODE, EMBEDDED_MAX_LEVEL
from vlbr_torch.bitstream.timeline import Integers, Timeline
from vlbr_torch.message import Message

#: What `Predictor` adds to a packed sum to keep it positive, once the lowest 8 bits are dropped.
_BIAS = 1 << 23


class EmbeddedDetail(DetailCodec):
    """Codes rows of one length, with a coder's linear predictor and tables."""

    kind = "coder"
    file_mark = container.FORMAT_1_MARK
    uniform_levels = True
    max_code = EMBEDDED_MAX_CODE
    max_level = EMBEDDED_MAX_LEVEL

    def __init__(self, predictor: Predictor, tables: Mapping[str, Table]) -> None:
        self.predictor, self._tables = predictor, tables

    def validate(self, message: Message) -> None:
        _validate_rows(message)

    def code_file(self, channel: Channel, timeline: Timeline, rows: Rows) -> Rows:
        channel.begin("detail" if rows else "framing")
        if not channel.symbol("has_detail", (), int(bool(rows))):
            return ()
        rate_level = 1 + channel.uniform(EMBEDDED_MAX_LEVEL, _rate_level(rows) - 1)
        contexts, in_pause = row_contexts(timeline)
        full_rows = _code_full_rows(channel, in_pause, rows)
        return _code_rows(
            channel, self.predictor, contexts, in_pause, rate_level, full_rows, rows, "pause_codes"
        )

    def code_packet(self, channel: Channel, timeline: Timeline, rows: Rows) -> Rows:
        rate_level = channel.symbol("packet_depth", (), _rate_level(rows))
        if not rate_level:
            return ()
        contexts, in_pause = row_contexts(timeline)
        full_rows, pause_table = len(contexts), "packet_pause_codes"
        return _code_rows(
            channel, self.predictor, contexts, in_pause, rate_level, full_rows, rows, pause_table
        )

    def row_bits(
        self, timeline: Timeline, codes: Integers, rate_levels: Integers
    ) -> NDArray[np.float64]:
        if not rate_levels.any():
            return np.zeros(len(codes))
        codes = codes[:, : rate_levels[0]]
        contexts, in_pause = row_contexts(timeline)
        bits = self._code_bits(contexts, in_pause, codes).sum(axis=1)
        # A row within a pause also pays for the flag that says whether it has codes.
        paused = np.flatnonzero(in_pause)
        at_edge = (paused == 0) | (paused == len(codes) - 1)
        has_codes = np.array(codes[paused].any(axis=1), np.int64)
        bits[paused] += self._tables["pause_codes"].bits([at_edge], has_codes)
        return bits

    def code_bits(self, timeline: Timeline, codes: Integers) -> NDArray[np.float64]:
        """Return the bits of each of the ``(R, D)`` codes, which later columns do not affect."""
        return self._code_bits(*row_contexts(timeline), codes)

    def _code_bits(
        self, contexts: Integers, in_pause: NDArray[np.bool_], codes: Integers
    ) -> NDArray[np.float64]:
        means, spreads = self.predictor.predict(contexts, codes)
        sent = ~in_pause | codes.any(axis=1)
        table_contexts = [means[sent], spreads[sent], np.arange(codes.shape[1])]
        bits = np.zeros(codes.shape)
        bits[sent] = self._tables["detail"].bits(table_contexts, codes[sent] + EMBEDDED_MAX_CODE)
        return bits


def validate_embedded(message: Message) -> None:
    """Raise `VlbrError` unless the common layers and embedded detail can hold a message exactly."""
    validate_common_layers(message)
    _validate_rows(message)


def _rate_level(rows: Rows) -> int:
    return len(rows[0]) if rows else 0


def _validate_rows(message: Message) -> None:
    if not message.detail:
        return
    rate_levels = set(map(len, message.detail))
    require(
        len(message.detail) == message.rows and len(rate_levels) == 1,
        f"the detail layer needs {message.rows} rows of the same length",
    )
    max_level = min(message.sizes.detail_depth, EMBEDDED_MAX_LEVEL)
    require_within(rate_levels, range(1, max_level + 1), "the number of codes in a detail row")
    allowed = range(-EMBEDDED_MAX_CODE, EMBEDDED_MAX_CODE + 1)
    require_within(chain.from_iterable(message.detail), allowed, "detail codes")


def _code_full_rows(channel: Channel, in_pause: NDArray[np.bool_], rows: Rows) -> int:
    """Pass the number of rows that send their last code. In the rows after them it is zero."""
    full_rows, row_count = len(rows), len(in_pause)
    while full_rows and not rows[full_rows - 1][-1]:
        full_rows -= 1
    # Leaving out a code saves about a bit, and stating the number takes as many as it has digits.
    worthwhile = np.count_nonzero(~in_pause[full_rows:]) > row_count.bit_length()
    if channel.symbol("cut", (), int(worthwhile)):
        return channel.uniform(row_count, full_rows)
    return row_count


def _code_rows(
    channel: Channel,
    predictor: Predictor,
    contexts: Integers,
    in_pause: NDArray[np.bool_],
    rate_level: int,
    full_rows: int,
    rows: Rows,
    pause_table: str,
) -> Rows:
    """Pass the codes. A row within a pause first says whether it has any code other than zero.

    ``sums`` is one long integer that holds the running mean and spread of every code to come, 64
    bits to a code, as `Predictor` packs them. One addition updates them all, and a shift moves on
    to the next code.
    """
    code_symbol = channel.symbol
    code_terms, context_term = predictor.code_terms, predictor.context_terms.__getitem__
    zeros, edges = (0,) * rate_level, (0, len(in_pause) - 1)
    coded, sums = [], 0
    pairs = zip(contexts.tolist(), in_pause.tolist(), strict=True)
    for index, (row_context, paused) in enumerate(pairs):
        source = rows[index] if rows else zeros
        if paused and not code_symbol(pause_table, (int(index in edges),), int(any(source))):
            coded.append(zeros)
            sums = 0
            continue
        sums += sum(map(context_term, row_context))
        count = rate_level if index < full_rows else rate_level - 1
        row = []
        for column in range(count):
            own_sums = sums & 0xFFFF_FFFF_FFFF_FFFF
            mean = (own_sums >> 8 & 0xFF_FFFF) - _BIAS
            spread = (own_sums >> 40) - _BIAS
            symbol = source[column] + EMBEDDED_MAX_CODE
            symbol = code_symbol("detail", (mean, spread, column), symbol)
            sums = (sums >> 64) + code_terms[column][symbol]
            row.append(symbol - EMBEDDED_MAX_CODE)
        sums >>= 64 * (EMBEDDED_MAX_LEVEL - count)
        coded.append((*row, *zeros[count:]))
    return tuple(coded)
