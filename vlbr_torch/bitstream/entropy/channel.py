"""The four ways to go through a message's symbols: write, read, measure and count them.

The layers describe the format once, as calls on a `Channel`. Each call takes the value to send and
returns the value sent, so a `Reader` can ignore the first and supply the second.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Mapping
from math import log2

from vlbr_torch.bitstream.entropy.huffman import code_lengths
from vlbr_torch.bitstream.entropy.rangecoder import TOTAL, RangeDecoder
from vlbr_torch.bitstream.entropy.tables import Context, Table

#: Symbols in a table of unbounded numbers: 0 to 15, four to an octave up to 511, and an escape.
NUMBER_SYMBOLS = 37

_DIGIT = 1 << 16


class Channel(ABC):
    """Takes a message's symbols in the order of the stream."""

    @abstractmethod
    def symbol(self, table: str, context: Context, value: int) -> int:
        """Pass a symbol of the named table."""

    @abstractmethod
    def digit(self, count: int, value: int) -> int:
        """Pass one of ``count`` equally likely values, at most 65536."""

    def begin(self, layer: str) -> None:  # noqa: B027
        """Note that what follows belongs to this layer."""

    def uniform(self, count: int, value: int) -> int:
        """Pass one of ``count`` equally likely values, for any count."""
        if count <= _DIGIT:
            return self.digit(count, value)
        high = self.uniform(-(-count // _DIGIT), value // _DIGIT) * _DIGIT
        return high + self.digit(min(_DIGIT, count - high), value - high)

    def number(self, table: str, context: Context, value: int) -> int:
        """Pass a number below 2**29: a symbol for its size, then the bits that leaves open."""
        symbol = value
        if value >= 16:
            shift = value.bit_length() - 3  # the symbol tells the octave and the top three bits
            symbol = min(4 * shift + 4 + (value >> shift), NUMBER_SYMBOLS - 1)
        symbol = self.symbol(table, context, symbol)
        if symbol < 16:
            return symbol
        if symbol < NUMBER_SYMBOLS - 1:
            shift = symbol // 4 - 2
            lowest = (4 + symbol % 4) << shift
        else:
            shift = 9 + self.digit(20, value.bit_length() - 10)
            lowest = 1 << shift
        return lowest + self.uniform(1 << shift, value - lowest)


class Writer(Channel):
    """Collects the intervals for the range coder."""

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self._tables = tables
        self.intervals: list[tuple[int, int, int]] = []

    def symbol(self, table: str, context: Context, value: int) -> int:
        bounds = self._tables[table][context]
        start = bounds[value]
        self.intervals.append((start, bounds[value + 1] - start, TOTAL))
        return value

    def digit(self, count: int, value: int) -> int:
        self.intervals.append((value, 1, count))
        return value


class Reader(Channel):
    """Takes the values from a range decoder."""

    def __init__(self, tables: Mapping[str, Table], decoder: RangeDecoder) -> None:
        self._tables, self.decoder = tables, decoder

    def symbol(self, table: str, context: Context, value: int) -> int:
        return self.decoder.symbol(self._tables[table][context])

    def digit(self, count: int, value: int) -> int:
        return self.decoder.uniform(count)


class Meter(Channel):
    """Notes the bits that each symbol takes, by layer."""

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self._tables = tables
        self.bits: defaultdict[str, list[float]] = defaultdict(list)
        self._layer: list[float] = []

    def begin(self, layer: str) -> None:
        self._layer = self.bits[layer]

    def totals(self, fixed: int) -> dict[str, float]:
        """Return each layer's bits. ``framing`` comes last, and gets ``fixed`` bits more."""
        totals = {layer: sum(bits) for layer, bits in self.bits.items() if bits}
        return totals | {"framing": fixed + totals.pop("framing", 0.0)}

    def symbol(self, table: str, context: Context, value: int) -> int:
        bounds = self._tables[table][context]
        self._layer.append(log2(TOTAL / (bounds[value + 1] - bounds[value])))
        return value

    def digit(self, count: int, value: int) -> int:
        self._layer.append(log2(count))
        return value


class HuffmanMeter(Meter):
    """Notes the bits that a Huffman code for each row would take, as in Tokuda et al. (1998)."""

    def symbol(self, table: str, context: Context, value: int) -> int:
        self._layer.append(code_lengths(tuple(self._tables[table][context]))[value])
        return value


class Tally(Channel):
    """Counts symbols by table and context, for training. It passes over the ``muted`` layers."""

    def __init__(self) -> None:
        self.counts: defaultdict[str, Counter[tuple[Context, int]]] = defaultdict(Counter)
        self.muted: frozenset[str] = frozenset()
        self._counting = True

    def begin(self, layer: str) -> None:
        self._counting = layer not in self.muted

    def symbol(self, table: str, context: Context, value: int) -> int:
        if self._counting:
            self.counts[table][context, value] += 1
        return value

    def digit(self, count: int, value: int) -> int:
        return value
