"""Coding a folder: which files are to be done, and how far it has come."""

import argparse
import logging
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from vlbr_torch.cli.jobs import Job, Prepare, Tally, Work
from vlbr_torch.cli.paths import STANDARD, Inputs, is_folder
from vlbr_torch.errors import VlbrError, naming, some_of
from vlbr_torch.io.folders import walk, warn_passed_over
from vlbr_torch.io.outputs import check_output, check_output_folder, real_path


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
    work, tally = prepare(own), Tally(args.skip_existing)
    jobs = _jobs(work, args, tally)
    with progress(len(jobs)) as tally.done:
        if args.jobs > 1 and jobs:
            from vlbr_torch.cli.workers import work_in_processes

            work_in_processes(prepare, args, jobs, tally)
        else:
            work.folder(jobs, tally)
    work.finish(args.input, tally.totals)
    return tally.status


def _jobs(work: Work, args: argparse.Namespace, tally: Tally) -> list[Job]:
    source, target = args.input, args.output
    if target == STANDARD or (real_path(target).exists() and not real_path(target).is_dir()):
        raise VlbrError(f"{target}: not a folder; the files of {source} need one to go into")
    if not (args.skip_existing and real_path(target).exists()):  # where all may be done
        check_output_folder(target, force=True)
    sources = _sources_by_output(work, Path(source), Path(target), tally)
    inputs = Inputs(chain.from_iterable(sources.values()), args.model)
    jobs, (index, count) = [], args.shard or (0, 1)
    for output, paths in list(sources.items())[index % count :: count]:
        with tally.caught():
            if len(paths) > 1:
                names = " and ".join(map(str, paths))
                raise VlbrError(f"{names}: would share the output {output}; rename one")
            inputs.protect(output)
            if job := _job(work, paths[0], output, args):
                jobs.append(job)
    return jobs


def _sources_by_output(
    work: Work, source: Path, target: Path, tally: Tally
) -> dict[Path, list[Path]]:
    """The files of IN that would become each output. The others are named in a warning."""
    sources: dict[Path, list[Path]] = defaultdict(list)
    others, suffix = [], work.suffix
    for path in walk(source, on_error=tally.fail):
        if path.suffix == suffix:  # an output, as OUT may be IN or lie inside it
            continue
        with tally.caught(), naming(path):
            if work.is_input(path):
                sources[(target / path.relative_to(source)).with_suffix(suffix)].append(path)
            else:
                others.append(path)
    if not sources:
        held = f", only {some_of(others)}" if others else ""
        raise VlbrError(f"{source}: holds no files that could become {suffix} files{held}")
    stems = {path.with_suffix("") for paths in sources.values() for path in paths}
    unknown = (path for path in others if not _is_transcript(path, stems))
    warn_passed_over(unknown, f"cannot become {suffix}")
    return sources


def _job(work: Work, source: Path, output: Path, args: argparse.Namespace) -> Job | None:
    """The job for one file, unless it is done."""
    with naming(output):
        existing = real_path(output)
        if not (args.skip_existing and existing.is_file()):
            if existing.exists():
                check_output(output, args.force)
            return Job(source, output, args.force and not args.skip_existing)
        if not existing.stat().st_size:
            return Job(source, output, force=True)
        # An input from a device whose clock is ahead would be newer than any output.
        is_older = source.is_file() and (
            existing.stat().st_mtime < source.stat().st_mtime <= time.time()
        )
        cause = f"is older than {source}" if is_older else work.mismatch(existing)
        if cause and not args.force:
            raise VlbrError(f"{cause}; add --force to make it again")
        return Job(source, output, force=True) if cause else None


def _is_transcript(path: Path, stems: set[Path]) -> bool:
    return path.suffix.lower() in (".txt", ".lab") and path.with_suffix("") in stems


@contextmanager
def progress(total: int) -> Iterator[Callable[..., object]]:
    """A function to call for each file, which moves a bar if there is a terminal."""
    if not sys.stderr.isatty():
        yield lambda count=1: None
        return
    from tqdm import tqdm
    from tqdm.contrib.logging import logging_redirect_tqdm

    tqdm.monitor_interval = 0  # its thread must not be there when the workers fork
    package = logging.getLogger("vlbr_torch")
    with tqdm(total=total, unit="file", smoothing=0) as bar, logging_redirect_tqdm([package]):
        yield bar.update
