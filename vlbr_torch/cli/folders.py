"""Coding a folder: which files, in how many processes, and how far it has come."""

import argparse
import logging
import multiprocessing
import signal
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol, TypeVar

import torch

from vlbr_torch.cli.paths import STANDARD, check_target, is_folder
from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.io.folders import walk, warn_passed_over

log = logging.getLogger(__name__)

#: Samples of a folder that are held at once, for the codec to batch by length: about 17 minutes.
_POOL = 1 << 24
#: What a shorter file counts as, for all that is held beside its samples.
_LEAST = 1 << 14
#: Seconds that a worker has to clean up and end, before it is asked again.
_PATIENCE = 5.0

Item = TypeVar("Item")


class Job(NamedTuple):
    """One file of a folder, and the file to make of it."""

    source: Path
    target: Path


class Tally:
    """Counts the files that are done, and reports one that fails while the work goes on."""

    def __init__(self, done: Callable[[], object] = lambda: None) -> None:
        self.status, self.done = 0, done

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Report an error in the block, and leave the block."""
        try:
            yield
        except VlbrError as error:
            log.error("%s", error)
            self.status = 1
            self.done()


class Work(Protocol):
    """What a command does with a folder's files."""

    @property
    def suffix(self) -> str:
        """Of its outputs."""

    def is_input(self, path: Path) -> bool:
        """Whether the file is one to work on."""

    def folder(self, jobs: list[Job], tally: Tally) -> None:
        """Do the jobs."""


Prepare = Callable[[argparse.Namespace], Work]


def wants_folder(args: argparse.Namespace) -> bool:
    """Whether IN is a folder. If it is not, the flags for folders are refused."""
    given = {"--jobs": args.jobs > 1, "--shard": args.shard, "--skip-existing": args.skip_existing}
    flags = [flag for flag, value in given.items() if value]
    if flags and not is_folder(args.input):
        raise VlbrError(f"{args.input}: not a folder, which {flags[0]} needs")
    return is_folder(args.input)


def code_folder(prepare: Prepare, args: argparse.Namespace) -> int:
    """Mirror IN into OUT with the work that ``prepare(args)`` gives. Returns the exit status."""
    # With workers, this process only checks the settings, and leaves the device to them.
    own = args if args.jobs == 1 else argparse.Namespace(**vars(args) | {"device": "cpu"})
    work, tally = prepare(own), Tally()
    jobs = _jobs(work, args, tally)
    with _progress(len(jobs)) as tally.done:
        if args.jobs == 1:
            work.folder(jobs, tally)
        else:
            _in_workers(prepare, args, jobs, tally)
    return tally.status


def pools(items: Iterable[Item], samples: Callable[[Item], int]) -> Iterator[list[Item]]:
    """Consecutive items, in groups that are small enough to hold in memory."""
    pool, total = [], 0
    for item in items:
        pool.append(item)
        total += max(samples(item), _LEAST)
        if total >= _POOL:
            yield pool
            pool, total = [], 0
    if pool:
        yield pool


def _jobs(work: Work, args: argparse.Namespace, tally: Tally) -> list[Job]:
    source, target, suffix = args.input, args.output, work.suffix
    if target == STANDARD or (Path(target).exists() and not Path(target).is_dir()):
        raise VlbrError(f"{target}: not a folder; the files of {source} need one to go into")
    sources: dict[Path, list[Path]] = defaultdict(list)
    others = []
    for path in walk(Path(source)):
        if work.is_input(path):
            sources[Path(target, path.relative_to(source)).with_suffix(suffix)].append(path)
        elif path.suffix != suffix:
            others.append(path)
    if not sources:
        held = f", only {some_of(others)}" if others else ""
        raise VlbrError(f"{source}: holds no files that could become {suffix} files{held}")
    stems = {path.with_suffix("") for inputs in sources.values() for path in inputs}
    unknown = (path for path in others if not _is_transcript(path, stems))
    warn_passed_over(unknown, f"cannot become {suffix}")
    jobs, (index, count) = [], args.shard or (0, 1)
    for output, inputs in list(sources.items())[index % count :: count]:
        with tally.caught():
            if len(inputs) > 1:
                names = " and ".join(map(str, inputs))
                raise VlbrError(f"{names}: would share the output {output}; rename one")
            if not (args.skip_existing and output.is_file()):
                check_target(inputs[0], output, args.force)
                jobs.append(Job(inputs[0], output))
    return jobs


def _is_transcript(path: Path, stems: set[Path]) -> bool:
    return path.suffix.lower() in (".txt", ".lab") and path.with_suffix("") in stems


@contextmanager
def _progress(total: int) -> Iterator[Callable[[], object]]:
    """A function to call for each file, which moves a bar if there is a terminal."""
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from tqdm import tqdm
    from tqdm.contrib.logging import logging_redirect_tqdm

    tqdm.monitor_interval = 0  # its thread must not be there when the workers fork
    package = logging.getLogger("vlbr_torch")
    with tqdm(total=total, unit="file", smoothing=0) as bar, logging_redirect_tqdm([package]):
        yield bar.update


def _in_workers(prepare: Prepare, args: argparse.Namespace, jobs: list[Job], tally: Tally) -> None:
    """A worker does all of its files' work, so its host time fills another's device time."""
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    workers, count = {}, min(args.jobs, len(jobs))
    try:
        for index in range(count):
            reader, writer = context.Pipe(duplex=False)
            given = prepare, args, jobs[index::count], writer
            worker = context.Process(target=_work, args=given)
            with _stops_held():
                worker.start()
                workers[reader] = worker
            writer.close()
        while workers:
            for ready in wait(list(workers)):
                assert isinstance(ready, Connection)
                if not _relay(ready, tally):
                    worker = workers.pop(ready)
                    worker.join()
                    if worker.exitcode:
                        raise VlbrError(
                            f"{args.input}: a worker ended with status {worker.exitcode}; "
                            "--skip-existing goes on from here"
                        )
    finally:
        # The exception that a signal raises is lost if it meets a finaliser, so it may take two.
        while alive := [worker for worker in workers.values() if worker.is_alive()]:
            for worker in alive:
                worker.terminate()
            for worker in alive:
                worker.join(_PATIENCE)


@contextmanager
def _stops_held() -> Iterator[None]:
    """Or a worker that is stopped just after its fork would unwind its parent's stack."""
    _hold_stops(True)
    try:
        yield
    finally:
        _hold_stops(False)


def _hold_stops(held: bool) -> None:
    if sys.platform != "win32":
        how = signal.SIG_BLOCK if held else signal.SIG_UNBLOCK
        signal.pthread_sigmask(how, {signal.SIGINT, signal.SIGTERM})


def _relay(reader: Connection, tally: Tally) -> bool:
    """Act on a worker's next report. Returns False if it has ended."""
    try:
        report = reader.recv()
    except EOFError:
        return False
    if isinstance(report, Exception):
        raise report
    if isinstance(report, logging.LogRecord):
        logging.getLogger(report.name).handle(report)
        tally.status |= report.levelno >= logging.ERROR
    else:
        tally.done()
    return True


def _work(prepare: Prepare, args: argparse.Namespace, jobs: list[Job], writer: Connection) -> None:
    def report(news: object = None) -> None:
        if parent and not parent.is_alive():
            sys.exit(1)
        writer.send(news)

    parent = multiprocessing.parent_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and ends this one
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    _hold_stops(False)
    torch.set_num_threads(1)
    queue: Any = SimpleNamespace(put_nowait=report)
    package = logging.getLogger("vlbr_torch")
    package.handlers, package.propagate = [QueueHandler(queue)], False
    try:
        prepare(args).folder(jobs, Tally(report))
    except (VlbrError, OSError, MemoryError) as error:
        report(error)
