"""Sharing a folder's jobs among processes.

A worker does all of its files' work, so its host time fills another's device time.
"""

import argparse
import logging
import math
import multiprocessing
import os
import signal
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import cached_property
from logging.handlers import QueueHandler
from multiprocessing.process import BaseProcess
from queue import SimpleQueue
from threading import Thread
from typing import NamedTuple

import torch

from vlbr_torch.cli import stops
from vlbr_torch.cli.jobs import Job, Prepare, Tally, Work
from vlbr_torch.errors import VlbrError

#: The most files that a worker takes at once. It batches among them, and reports after them.
_LARGEST_CHUNK = 256
#: Seconds that a worker has to clean up and end, before it is asked again.
_PATIENCE = 5.0
_TERMINATED = 128 + signal.SIGTERM


class _Report(NamedTuple):
    """What came of one chunk of jobs."""

    files: int
    status: int
    totals: Counter[str]
    records: list[logging.LogRecord]


def work_in_processes(
    prepare: Prepare, args: argparse.Namespace, jobs: list[Job], tally: Tally
) -> None:
    """Do the jobs in ``args.jobs`` processes, each with the work that ``prepare(args)`` gives."""
    count = min(args.jobs, len(jobs))
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(count, context, _start_worker, (_Worker(prepare, args, jobs),))
    processes = pool._processes  # the executor itself cannot end running work before Python 3.14
    try:
        try:
            stops.block(True)  # or a worker stopped as it forks would unwind its parent's stack
            futures = [pool.submit(_do_chunk, chunk) for chunk in _chunks(len(jobs), count)]
            stops.block(False)
            for future in as_completed(futures):
                _relay(future.result(), tally)
        except BaseException:
            _terminate(list(processes.values()))
            raise
        finally:
            pool.shutdown()
            stops.block(False)
    except BrokenProcessPool:
        statuses = {process.exitcode for process in processes.values()} - {_TERMINATED, None}
        status = statuses.pop() if statuses else _TERMINATED
        raise VlbrError(
            f"{args.input}: a worker ended with status {status}; --skip-existing goes on from here"
        ) from None


def _chunks(jobs: int, workers: int) -> Iterator[slice]:
    """They shrink towards the end, so that the workers finish together."""
    start = 0
    while start < jobs:
        size = min(math.ceil((jobs - start) / (2 * workers)), _LARGEST_CHUNK)
        yield slice(start, start + size)
        start += size


def _relay(report: _Report, tally: Tally) -> None:
    for record in report.records:
        logging.getLogger(record.name).handle(record)
    tally.status |= report.status
    tally.totals.update(report.totals)
    tally.done(report.files)


def _terminate(processes: list[BaseProcess]) -> None:
    # The exception that a signal raises is lost if it meets a finaliser, so it may take two.
    while alive := [process for process in processes if process.is_alive()]:
        for process in alive:
            process.terminate()
        for process in alive:
            process.join(_PATIENCE)


class _Worker:
    """What a worker process holds from one chunk to the next."""

    def __init__(self, prepare: Prepare, args: argparse.Namespace, jobs: list[Job]) -> None:
        self._prepare, self._args, self._jobs = prepare, args, jobs

    @cached_property
    def _work(self) -> Work:
        """Made for the first chunk, as the executor would not hand on an initializer's error."""
        return self._prepare(self._args)

    def do(self, chunk: slice) -> _Report:
        queue: SimpleQueue[logging.LogRecord] = SimpleQueue()
        package = logging.getLogger("vlbr_torch")
        package.handlers, package.propagate = [QueueHandler(queue)], False
        jobs, tally = self._jobs[chunk], Tally(self._args.skip_existing)
        self._work.folder(jobs, tally)
        records = [queue.get() for _ in range(queue.qsize())]
        return _Report(len(jobs), tally.status, tally.totals, records)


_worker: _Worker


def _start_worker(worker: _Worker) -> None:
    global _worker
    _worker = worker
    torch.set_num_threads(1)
    Thread(target=_end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and ends this one
    for number in set(stops.SIGNALS) - {signal.SIGINT}:
        if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: os._exit(128 + number))
    stops.block(False)


def _do_chunk(chunk: slice) -> _Report:
    try:
        with stops.handled():
            return _worker.do(chunk)
    except SystemExit as stop:  # the executor would take it for a result, and go on
        os._exit(stop.code if isinstance(stop.code, int) else 1)


def _end_with_parent() -> None:
    """A parent that is killed outright cannot end its workers."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
