"""Input on a pipe, which may be a microphone's: a stop ends it, and what has come is kept."""

import io
import os
import select
import stat
import sys
import time
from contextlib import suppress
from typing import IO, Any, BinaryIO

from vlbr_torch.cli import stops

#: Seconds between looks for a stop, while nothing arrives.
_POLL = 0.1
#: After a stop, the writer has this many seconds, and bytes, to hand over what it still holds.
_LAST_SECONDS, _LAST_BYTES = 2.0, 1 << 20


def is_pipe(file: IO[Any]) -> bool:
    """Whether this is a pipe or a socket, whose bytes cannot be had again."""
    with suppress(OSError):
        mode = os.fstat(file.fileno()).st_mode
        return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)
    return False


def until_stopped(pipe: BinaryIO) -> BinaryIO:
    """The same pipe, from which nothing has been read, but which a stop brings to an end."""
    stops.defer()
    return io.BufferedReader(_StoppablePipe(pipe))


class _StoppablePipe(io.RawIOBase):
    def __init__(self, pipe: BinaryIO) -> None:
        self.name, self._descriptor = pipe.name, pipe.fileno()
        self._has_begun = False
        self._rest: io.BytesIO | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not stops.pending():
            if self._is_ready(_POLL):
                data = os.read(self._descriptor, len(buffer))
                buffer[: len(data)] = data
                self._has_begun |= bool(data)
                return len(data)
        if self._rest is None:
            self._rest = io.BytesIO(self._last_bytes())
        return self._rest.readinto(buffer)

    def _last_bytes(self) -> bytes:
        data, deadline = b"", time.monotonic() + _LAST_SECONDS
        while len(data) < _LAST_BYTES and (left := deadline - time.monotonic()) > 0:
            if not (self._is_ready(left) and (chunk := os.read(self._descriptor, _LAST_BYTES))):
                break
            data += chunk
        if not (data or self._has_begun):
            stops.resume()  # there is nothing to keep
        return data

    def _is_ready(self, seconds: float) -> bool:
        """Windows cannot wait for a pipe, so there it is the writer that has to end."""
        if sys.platform == "win32":
            return True
        return bool(select.select([self._descriptor], [], [], seconds)[0])
