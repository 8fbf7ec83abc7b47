"""Clocks, peak memory and Markdown tables."""

import argparse
import ctypes
import math
import os
import platform
import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import torch

Task = Callable[[], object]
Timer = Callable[[Sequence[Task]], list[float]]
Row = list[str | float]

_GLIBC = sys.platform == "linux" and platform.libc_ver()[0] == "glibc"


def best_times(
    tasks: Sequence[Task], clock: Callable[[], float] = time.perf_counter, budget: float = 0.25
) -> list[float]:
    """The least seconds of each task. They take turns, so that all meet the same disturbances.

    There are three rounds, and in each a task is repeated until it has used the budget.
    """
    best = [math.inf] * len(tasks)
    for _ in range(3):
        for index, task in enumerate(tasks):
            spent = 0.0
            while spent < budget:
                start = clock()
                task()
                seconds = clock() - start
                best[index], spent = min(best[index], seconds), spent + seconds
    return best


def release_memory() -> None:
    """Give freed memory back to the system, so that the next run has to ask for all of its own."""
    if _GLIBC:
        ctypes.CDLL(None).malloc_trim(0)


def peak_memory(task: Task) -> float:
    """How far a run raises the resident memory, in MB. NaN unless on Linux with glibc."""
    if not _GLIBC:
        return math.nan
    release_memory()
    Path("/proc/self/clear_refs").write_text("5")
    before = _high_water_mark()
    task()
    return _high_water_mark() - before


def _high_water_mark() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def add_clock(parser: argparse.ArgumentParser) -> None:
    """Add ``--cpu-time``."""
    parser.add_argument(
        "--cpu-time", action="store_true", help="for a busy machine: CPU time on one thread"
    )


def start_clock(cpu_time: bool) -> Timer:
    """Print a line on the machine and the method, and return the timer that was asked for."""
    if cpu_time:
        torch.set_num_threads(1)
        os.environ["OMP_NUM_THREADS"] = "1"
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    print(
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores; "
        f"torch {torch.__version__}, threads: {torch.get_num_threads()}; "
        f"best {'CPU' if cpu_time else 'elapsed'} time."
    )
    return partial(best_times, clock=time.process_time if cpu_time else time.perf_counter)


def number(value: float) -> str:
    """About three significant figures, or a dash for NaN."""
    return (
        "–" if math.isnan(value) else f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2}f}"
    )


def print_table(titles: str, rows: Iterable[Row]) -> None:
    """Print a Markdown table, each row as it arrives."""
    print(f"\n| {titles} |\n|{'---|' * len(titles.split('|'))}")
    for row in rows:
        cells = (cell if isinstance(cell, str) else number(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
