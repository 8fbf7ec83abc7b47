"""Score finished runs on the test recordings that they share, and print one table.

A row has the settings in which the runs differ, bit/s, distortion, F0 error and ESTOI. Each figure
comes with its 95 % interval, and with its paired difference from the first run.
"""

import argparse
import sys
from pathlib import Path

from vlbr_torch.cli import options
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import atomic_write, check_output, real_path

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="a run's folder")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the table here")
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw it in a .png, .svg or .pdf (default: a .png beside the CSV, if there is one)",
    )
    parser.add_argument(
        "--asr",
        metavar="MODEL",
        help="add word error, by this faster-whisper model: a name, as tiny.en, or a folder",
    )
    parser.add_argument(
        "--set",
        metavar="SET",
        help="score whole codecs on these recordings, as evaluate takes them",
    )
    options.add_trust(parser)
    options.add_device(parser)
    options.add_force(parser)


def run(args: argparse.Namespace) -> int:
    from vlbr_torch.evaluation.compare import compare_runs
    from vlbr_torch.evaluation.paired import PICTURE_TITLE
    from vlbr_torch.evaluation.recordings import find_recordings
    from vlbr_torch.evaluation.runs import open_runs

    if args.csv:
        check_output(args.csv, args.force)
    picture = _picture_path(args.csv, args.plot)
    if picture:
        check_output(picture, args.force)
    runs = open_runs(args.runs, args.trust)
    recordings = None if args.set is None else find_recordings(args.set, args.asr is not None)
    table = compare_runs(runs, recordings, args.asr, args.device)
    print(table.markdown(), end="", flush=True)
    print(f"Recordings scored: {table.recordings}", file=sys.stderr)

    def is_plot(path: Path) -> bool:
        return PICTURE_TITLE.encode() in path.read_bytes()

    if args.csv:
        with atomic_write(args.csv, args.force, _is_table) as file:
            file.write(table.csv())
    if picture:
        with atomic_write(picture, args.force, is_plot) as file:
            file.write(table.plot(picture.suffix[1:].lower()))
    return 0


def _picture_path(csv: Path | None, plot: Path | None) -> Path | None:
    if plot is None and csv and (csv.is_file() or not csv.exists()):  # and so is no device
        plot = csv.with_suffix(".png")
    if plot and plot.suffix.lower() not in _PICTURE_SUFFIXES:
        raise VlbrError(f"{plot}: name a .png, .svg or .pdf")
    if plot and csv and real_path(plot) == real_path(csv):
        raise VlbrError(f"{csv}: the table and the plot need a file each")
    return plot


def _is_table(path: Path) -> bool:
    """Whether a file has the header that this command writes, with no column added at its end."""
    with path.open("rb") as file:
        header = file.readline(1 << 16)
    return header.startswith(b"run,") and header.endswith(b"_difference_high\r\n")
