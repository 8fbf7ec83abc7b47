"""Arguments that several commands share, and how their values are shown."""

import argparse
import re

DEFAULT_MODEL = "general"


def add_paths(parser: argparse.ArgumentParser, kind: str) -> None:
    """Add IN, which is of this kind, and OUT."""
    parser.add_argument("input", metavar="IN", help=f"{kind}, a folder of them, or -")
    parser.add_argument("output", metavar="OUT", help="a file, a folder, or -")


def add_model(parser: argparse.ArgumentParser, default: str | None = DEFAULT_MODEL) -> None:
    """Add ``--model`` and ``--trust``. Without a default, the stream names the model."""
    otherwise = default or "the shipped model that the stream names"
    parser.add_argument(
        "--model",
        default=default,
        metavar="NAME|DIR",
        help=f"a shipped model, a model's folder, or hf://USER/NAME (default: {otherwise})",
    )
    add_trust(parser)


def add_trust(parser: argparse.ArgumentParser) -> None:
    """Add ``--trust``."""
    parser.add_argument(
        "--trust",
        action="append",
        default=[],
        metavar="MODULE",
        help="let the model import a user's classes from this Python module; may be repeated",
    )


def add_device(parser: argparse.ArgumentParser) -> None:
    """Add ``--device``."""
    parser.add_argument("--device", default="cpu", metavar="D", help="cpu (default), cuda, cuda:1")


def add_force(parser: argparse.ArgumentParser) -> None:
    """Add ``--force``."""
    parser.add_argument(
        "--force",
        action="store_true",
        help="replace an earlier output; anything else in the way is kept under another name",
    )


def add_folder_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--jobs``, ``--shard``, ``--force`` and ``--skip-existing``."""
    parser.add_argument(
        "--jobs", type=positive, default=1, metavar="N", help="code a folder in N processes"
    )
    parser.add_argument(
        "--shard",
        type=shard,
        metavar="I/N",
        help="code only the Ith of N parts of a folder; count from 0 or from 1",
    )
    add_force(parser)
    parser.add_argument(
        "--skip-existing",
        action="store_true",
        help="leave out a folder's files that are done; with --force, make stale ones again",
    )


def shard(text: str) -> tuple[int, int]:
    """An argument I/N."""
    found = re.fullmatch(r"([0-9]{1,9})/([1-9][0-9]{0,8})", text)
    if not (found and int(found[1]) <= int(found[2])):
        raise argparse.ArgumentTypeError(
            f"expected I/N with I from 0 to N, as in 1/4, not {text!r}"
        )
    return int(found[1]), int(found[2])


def positive(text: str) -> int:
    """An argument that counts something."""
    if not (text.isdecimal() and len(text) < 10 and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def one_line(text: str) -> str:
    """Escape what a file's name may hold: line breaks and terminal controls."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
