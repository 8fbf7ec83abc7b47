"""A range coder on integers alone, which ends on the fewest whole bytes."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence

from vlbr_torch.errors import VlbrError

_TOTAL_BITS = 15
#: The frequencies in a table's row add up to this.
TOTAL = 1 << _TOTAL_BITS

_WINDOW_BYTES = 5
_TOP = 1 << (8 * _WINDOW_BYTES)
_BOTTOM = _TOP >> 8


def encode(intervals: Iterable[tuple[int, int, int]]) -> bytes:
    """Code ``(start, size, total)`` triples, each a choice of probability ``size / total``.

    The result is the shortest string that, followed by zeros, lies in the final interval and
    holds every byte that has left the coder's window.
    """
    output = bytearray()
    low, width = 0, _TOP
    for start, size, total in intervals:
        unit = width // total
        low += unit * start
        width = unit * size
        while width < _BOTTOM:
            if low >= _TOP:
                low -= _TOP
                _carry(output)
            byte, low = divmod(low, _BOTTOM)
            output.append(byte)
            low <<= 8
            width <<= 8
    # The width is at least one step of the window's first byte, so one more byte always does.
    value = low + (-low % _TOP)  # rounded up to a whole window, which needs no further byte
    if value >= low + width:
        value = low + (-low % _BOTTOM)
    if value >= _TOP:
        value -= _TOP
        _carry(output)
    if value:
        output.append(value // _BOTTOM)
    return bytes(output)


def _carry(output: bytearray) -> None:
    position = len(output) - 1
    while output[position] == 0xFF:
        output[position] = 0
        position -= 1
    output[position] += 1


class RangeDecoder:
    """Reads what `encode` wrote. It refuses to read further than an encoder could have meant."""

    __slots__ = ("_code", "_data", "_position", "_width", "payload")

    def __init__(self, payload: bytes) -> None:
        self.payload, self._data = payload, payload + bytes(_WINDOW_BYTES)
        self._code = int.from_bytes(self._data[:_WINDOW_BYTES])
        self._position = _WINDOW_BYTES
        self._width = _TOP

    @property
    def state(self) -> tuple[int, ...]:
        """The code, the width, and the position in the payload, for a reader that takes over."""
        return self._code, self._width, self._position

    @state.setter
    def state(self, state: tuple[int, ...]) -> None:
        self._code, self._width, self._position = state

    @property
    def max_bytes(self) -> int:
        """The most bytes that an encoder could have written for what has been read so far."""
        return self._position - _WINDOW_BYTES + 1

    def symbol(self, bounds: Sequence[int]) -> int:
        """Read the symbol ``s`` that has ``bounds[s]`` up to ``bounds[s + 1]`` of ``TOTAL``."""
        unit = self._width >> _TOTAL_BITS
        target = self._code // unit
        if target >= TOTAL:
            raise VlbrError("it holds a code that stands for nothing")
        symbol = bisect_right(bounds, target) - 1
        start = bounds[symbol]
        self._code -= unit * start
        self._width = unit * (bounds[symbol + 1] - start)
        if self._width < _BOTTOM:
            self._refill()
        return symbol

    def uniform(self, count: int) -> int:
        """Read one of ``count`` equally likely values."""
        self._width //= count
        value, self._code = divmod(self._code, self._width)
        if value >= count:
            raise VlbrError("it holds a code that stands for nothing")
        self._refill()
        return value

    def _refill(self) -> None:
        while self._width < _BOTTOM:
            if self._position == len(self._data):
                raise VlbrError("it ends too early")
            self._code = self._code << 8 | self._data[self._position]
            self._position += 1
            self._width <<= 8
