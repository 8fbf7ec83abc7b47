"""Telling a call from a recording by when its bytes arrive, and how far its player is behind."""

import os
import time
from queue import Queue
from threading import Thread
from typing import BinaryIO

#: Packets keep to the clock if their least lateness in two windows in a row differs by under the
#: tolerance, and they are a call once they have done so for the proof's length. All in seconds.
_WINDOW, _TOLERANCE, _PROOF = 1.5, 0.1, 1.0
#: Seconds of speech that a player is left with, against jitter.
_RESERVE = 0.15
_MOST_CHUNKS, _CHUNK_BYTES = 1024, 1 << 14


class Arrivals:
    """A pipe that a thread reads, so that a writer held up by its player still knows the times.

    Attributes:
        time: When the bytes that `read` last gave arrived, by ``time.monotonic``.
    """

    def __init__(self, file: BinaryIO) -> None:
        self.time = 0.0
        self._chunks: Queue[tuple[float, bytes | OSError]] = Queue(_MOST_CHUNKS)
        self._ended = False
        Thread(target=self._fill, args=(file.fileno(),), daemon=True).start()

    def read(self, _: int) -> bytes:
        """The bytes that next arrived together, or none at the end."""
        if self._ended:
            return b""
        self.time, chunk = self._chunks.get()
        if isinstance(chunk, OSError):
            raise chunk
        self._ended = not chunk
        return chunk

    def _fill(self, descriptor: int) -> None:
        # A buffered read would hold the file's lock while Python exits.
        try:
            while chunk := os.read(descriptor, _CHUNK_BYTES):
                self._chunks.put((time.monotonic(), chunk))
            self._chunks.put((time.monotonic(), b""))
        except OSError as error:
            self._chunks.put((time.monotonic(), error))


class Pace:
    """Follows a player that starts at once, drops nothing and plays in real time, in seconds."""

    def __init__(self) -> None:
        self._lateness: list[tuple[float, float]] = []
        self._steady_since: float | None = None
        self._is_call = False
        self._played_by = 0.0

    def arrived(self, now: float, received: float) -> None:
        """Note a packet that came at this time, and the speech ``received`` with it and before."""
        if self._is_call:
            return
        self._lateness = [reading for reading in self._lateness if reading[0] > now - 2 * _WINDOW]
        self._lateness.append((now, now - received))
        earlier = [late for at, late in self._lateness if at <= now - _WINDOW]
        recent = [late for at, late in self._lateness if at > now - _WINDOW]
        if not earlier or abs(min(earlier) - min(recent)) >= _TOLERANCE:
            self._steady_since = None
        elif self._steady_since is None:
            self._steady_since = now
        else:
            self._is_call = now - self._steady_since >= _PROOF

    def written(self, now: float, seconds: float) -> None:
        """Note that the player is given this much speech."""
        self._played_by = max(self._played_by, now) + seconds

    def behind(self, now: float) -> float:
        """How much to leave out. Of a recording, which comes faster than it plays, nothing."""
        return max(0.0, self._played_by - now - _RESERVE) if self._is_call else 0.0
