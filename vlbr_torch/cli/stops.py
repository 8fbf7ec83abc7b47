"""Signals that ask a command to stop: Ctrl-C, a request to terminate, and a closed terminal.

A stop raises an exception, so that unfinished outputs are removed. But a stop is also how a
recording on a pipe ends. Such a command calls `defer`, ends its input when `pending` says so, and
finishes its output.
"""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

#: Signals within so many seconds are one stop. A shell or `timeout` sends each of them twice.
_SAME_STOP = 3.0
SIGNALS = [signal.SIGINT, signal.SIGTERM, *([] if sys.platform == "win32" else [signal.SIGHUP])]


@dataclass
class _State:
    is_deferred: bool = False
    pending: int = 0
    latest: float = -float("inf")


_state = _State()


@contextmanager
def handled() -> Iterator[None]:
    """Handle stops in the block. A signal that is ignored, as under ``nohup``, stays so."""
    global _state
    _state = _State()
    wanted = [number for number in SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, _on_signal) for number in wanted}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def defer() -> None:
    """Let the first stop only become `pending`. A later one still ends the command at once."""
    _state.is_deferred = True


def pending() -> int:
    """The number of the signal that has been deferred, or 0."""
    return _state.pending


def resume() -> None:
    """Undo `defer`, and stop now if a stop is pending."""
    _state.is_deferred = False
    if _state.pending:
        _raise(_state.pending)


def block(is_blocked: bool) -> None:
    """Hold the signals back from this thread and from what it starts, or let them through."""
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK if is_blocked else signal.SIG_UNBLOCK, SIGNALS)


def _on_signal(number: int, _: object) -> None:
    if time.monotonic() - _state.latest < _SAME_STOP:
        return
    _state.latest = time.monotonic()
    if _state.is_deferred and not _state.pending:
        _state.pending = number
    else:
        _raise(number)


def _raise(number: int) -> None:
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
