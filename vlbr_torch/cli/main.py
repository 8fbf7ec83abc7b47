"""The ``vlbr`` command: choose a subcommand, and end every failure in one line."""

import argparse
import gc
import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

import vlbr_torch
from vlbr_torch.cli import stops
from vlbr_torch.cli.options import one_line
from vlbr_torch.errors import VlbrError, describe

COMMANDS = (
    "encode", "decode", "info", "demo", "train", "adapt", "speak", "stress", "export", "evaluate",
    "listening", "compare", "prepare", "align",
)  # fmt: skip

log = logging.getLogger("vlbr_torch")

_PROSODY_EXTRA = ("jieba", "pypinyin", "sklearn")
# The statuses by which a shell reports Ctrl-C and a closed pipe.
_INTERRUPTED, _BROKEN_PIPE = 130, 141
#: How PyTorch's allocators word the plain `RuntimeError` that they raise.
_NO_MEMORY = re.compile("DefaultCPUAllocator|out of memory|std::bad_alloc")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, one_line(f"{self.prog}: {message} (see {self.prog} --help)") + "\n")


class _Version(argparse.Action):
    """As argparse's own, but it looks the version up only when asked."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        print(f"vlbr {vlbr_torch.__version__}")
        parser.exit()


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        kind = "warning: " if record.levelno == logging.WARNING else ""
        return one_line(f"vlbr: {kind}{record.getMessage()}")


def build_parser(commands: Sequence[str] = COMMANDS) -> argparse.ArgumentParser:
    """Each command is a module with ``configure(parser)`` and ``run(args)``, quick to import."""
    parser = _Parser(prog="vlbr", description="A very-low-bit-rate speech codec.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in commands:
        module = import_module(f"vlbr_torch.cli.{name}")
        description = (module.__doc__ or "").strip()
        subparser = subparsers.add_parser(
            name,
            help=description.partition("\n")[0],
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.configure(subparser)
        subparser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["train"] and words[1:] and not {"-h", "--help"} & set(words):
        words.insert(1, "--")  # Hydra's own flags, such as --multirun, pass through
    chosen = [word for word in words[:1] if word in COMMANDS]
    args = build_parser(chosen or COMMANDS).parse_args(words)
    with _console(), stops.handled():
        try:
            if "is_recording" in args and args.is_recording(args):
                stops.defer()  # already, as a microphone does not wait for torch to load
            _import_torch()
            status: int = args.run(args)
            sys.stdout.flush()
            return 128 + stops.pending() if stops.pending() else status
        except KeyboardInterrupt:
            return _INTERRUPTED
        except BrokenPipeError:
            return 128 + stops.pending() if stops.pending() else _BROKEN_PIPE
        except VlbrError as error:
            log.error("%s", error)
        except OSError as error:
            log.error("%s: %s", error.filename or args.command, describe(error))
        except (MemoryError, RuntimeError) as error:
            if not _is_out_of_memory(error):
                raise
            log.error("%s: out of memory", args.command)
        except ModuleNotFoundError as error:
            if error.name not in _PROSODY_EXTRA:
                raise
            log.error("%s needs %s: install with the [prosody] extra", args.command, error.name)
    return 1


def _is_out_of_memory(error: Exception) -> bool:
    import torch

    has_own_class = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return has_own_class or bool(_NO_MEMORY.search(str(error)))


@contextmanager
def _console() -> Iterator[None]:
    """Show warnings and errors."""
    handler = logging.StreamHandler()
    handler.setLevel(logging.WARNING)
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        try:
            sys.stdout.flush()
        except OSError:  # Python would try again as it exits, and print the failure
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _import_torch() -> None:
    """Import torch out of the collector's sight: scanning it is a good part of a short run."""
    if "torch" not in sys.modules:
        gc.disable()
        try:
            import_module("torch")
            gc.freeze()
        finally:
            gc.enable()
