"""Turn the answers of listening tests into a table, with intervals and significance.

ANSWERS are the CSV files that listeners download from the page of `vlbr evaluate`. A row that is
repeated, in one file or in several, counts once.
"""

import argparse
import math
from pathlib import Path

from vlbr_torch.cli import options
from vlbr_torch.cli.paths import Inputs
from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.evaluation.listening.answers import DMOS, read_answers
from vlbr_torch.evaluation.tables import as_csv, as_markdown
from vlbr_torch.io.outputs import atomic_write, check_output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("answers", type=Path, nargs="+", metavar="ANSWERS", help="listeners' files")
    parser.add_argument("--csv", metavar="FILE", help="also save the table")
    parser.add_argument(
        "--against",
        metavar="SYSTEM",
        help="test the DMOS ratings against this system's (default: the hidden original's)",
    )
    options.add_force(parser)


def run(args: argparse.Namespace) -> int:
    from vlbr_torch.evaluation.listening.results import Row, tabulate

    if args.csv:
        Inputs(args.answers, None).protect(args.csv)
        check_output(args.csv, args.force)
    answers = read_answers(args.answers)
    rated = sorted({answer.b for answer in answers if answer.test == DMOS})
    if args.against and args.against not in rated:
        raise VlbrError(
            f"--against {args.against}: the rated systems are {some_of(rated) or 'none'}"
        )
    rows = tabulate(answers, args.against or "original")

    def is_table(path: Path) -> bool:
        """Whether a file has our columns and no others, to which a user may have added notes."""
        with path.open("rb") as file:
            return file.readline(1000) == f"{','.join(Row._fields)}\r\n".encode()

    if args.csv:
        with atomic_write(args.csv, args.force, is_table) as file:
            file.write(as_csv([row._asdict() for row in rows]))
    print(as_markdown(Row._fields, ([*map(_cell, row)] for row in rows)), end="")
    return 0


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.3g}"
    return str(value)
