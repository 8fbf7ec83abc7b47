"""Stopping a run on a signal or at its time limit, at a point from which it can go on."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning.plugins.environments import SLURMEnvironment

from vlbr_torch.errors import VlbrError
from vlbr_torch.training.runtime.ranks import Ranks

#: In place of a signal's number, and below them all.
OUT_OF_TIME = -1
#: The status of a run that is out of time: EX_TEMPFAIL, "try again".
_TRY_AGAIN = 75
#: Seconds that the other tasks stay, lest SLURM take the job for failed before it is requeued.
_LINGER = 10


class Stopped(SystemExit):
    """The run has ended early, and the same command goes on with it."""

    def __init__(self, cause: int) -> None:
        super().__init__(_TRY_AGAIN if cause == OUT_OF_TIME else 128 + cause)
        self.cause, self.stage = cause, ""

    def __str__(self) -> str:
        names = {OUT_OF_TIME: "trainer.max_time", signal.SIGINT: "Ctrl-C"}
        cause = names.get(self.cause) or signal.Signals(self.cause).name
        where = f" with the stage {self.stage} unfinished" if self.stage else ""
        return f"stopped by {cause}{where}; give the same command again to go on"


class Stops:
    """A signal stops the run at once, unless a Trainer is at work, which asks `due` as it goes."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._deadline: float | None = None
        self._signal, self._deferring = 0, False
        self._handlers: dict[int, Any] = {}

    @contextmanager
    def watching(self, seconds: float | None) -> Iterator[None]:
        """Take over the signals, and allow so much time. On SLURM's warning, requeue the job."""
        self._signal = 0
        self._deadline = None if seconds is None else time.monotonic() + seconds
        in_main = threading.current_thread() is threading.main_thread()
        self._handlers = {
            number: signal.signal(number, self._handle) for number in _signals() if in_main
        }
        try:
            yield
        except Stopped as stop:
            if stop.cause not in (OUT_OF_TIME, signal.SIGINT, signal.SIGTERM):
                self._deferring = True
                self._requeue(stop.cause)
            raise
        finally:
            self._deferring = False
            for number, handler in self._handlers.items():
                signal.signal(number, handler)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Let a signal wait for `due`. Only a second Ctrl-C does not."""
        self._deferring = True
        try:
            yield
        except RuntimeError as error:
            if self._signal:  # it has ended a data worker or another rank too
                raise Stopped(self._signal) from error
            raise
        finally:
            self._deferring = False

    def due(self, timed: bool = True) -> int:
        """A signal that any rank has had, `OUT_OF_TIME` if ``timed``, or 0. All ranks must ask."""
        late = timed and self._deadline is not None and time.monotonic() >= self._deadline
        found = self._ranks.largest(2 * self._signal + late)
        return found // 2 or (OUT_OF_TIME if found else 0)

    def _handle(self, number: int, _: Any) -> None:
        again, self._signal = number == self._signal == signal.SIGINT, number
        if again or not self._deferring:
            raise Stopped(number)
        if hasattr(signal, "SIGCHLD"):  # PyTorch would raise in mid-step for a worker that has died
            self._handlers.setdefault(signal.SIGCHLD, signal.signal(signal.SIGCHLD, signal.SIG_DFL))

    def _requeue(self, number: int) -> None:
        if self._ranks.rank:
            time.sleep(_LINGER)
        elif callable(submitit := self._handlers.get(number)):
            submitit(number, None)  # counts the job's timeouts, requeues it and exits
        else:
            job = os.environ["SLURM_JOB_ID"]
            if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
                job = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
            try:
                subprocess.run(["scontrol", "requeue", job], check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                raise VlbrError(f"scontrol could not requeue job {job}; submit it again") from error


def _signals() -> list[int]:
    if executor := os.environ.get("SUBMITIT_EXECUTOR"):
        warning = signal.Signals[f"SIG{os.environ.get('SUBMITIT_PREEMPT_SIGNAL', 'USR2')}"]
        # A preempted job gets SIGTERM as well, and must outlast it to requeue itself.
        own = [warning] if callable(signal.getsignal(warning)) else []
        return [signal.SIGINT, *own, *([] if own and executor == "slurm" else [signal.SIGTERM])]
    return [signal.SIGINT, signal.SIGTERM, *([signal.SIGUSR1] if SLURMEnvironment.detect() else [])]
