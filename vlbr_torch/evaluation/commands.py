"""The flags and the ending that the commands which score share. It is quick to import."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vlbr_torch.errors import VlbrError, describe

#: The model behind the peers ``mimi-N``.
MIMI = "kyutai/mimi"


def add_metrics(parser: argparse.ArgumentParser) -> None:
    """Add ``--asr`` and ``--metrics``."""
    parser.add_argument(
        "--asr",
        metavar="MODEL",
        help="measure word error with this faster-whisper model: a name, as tiny.en, or a folder",
    )
    parser.add_argument(
        "--metrics",
        nargs="+",
        action="extend",
        default=[],
        choices=("pesq", "mos", "speaker", "stoi", "estoi"),
        metavar="NAME",
        help="add any of pesq, mos and speaker, which are extras; stoi and estoi are always given",
    )


def add_peers(parser: argparse.ArgumentParser) -> None:
    """Add ``--peers`` and ``--mimi``."""
    parser.add_argument(
        "--peers",
        nargs="+",
        action="extend",
        default=[],
        metavar="PEER",
        help="other codecs to run: codec2-MODE, as codec2-700C, or mimi-N, with N codebooks",
    )
    parser.add_argument(
        "--mimi", metavar="NAME|DIR", help=f"Mimi's weights, for mimi-N (default: {MIMI})"
    )


@contextmanager
def one_line_errors(subject: Path) -> Iterator[None]:
    """End a ``python -m`` command as ``vlbr`` would. ``subject`` is named if no other file is."""
    try:
        yield
    except VlbrError as error:
        sys.exit(f"vlbr: {error}")
    except OSError as error:
        sys.exit(f"vlbr: {error.filename or subject}: {describe(error)}")
    except KeyboardInterrupt:
        sys.exit(130)
