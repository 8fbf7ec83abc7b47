"""Remake the README's table: word error of the originals, the codec and Codec 2.

    python -m vlbr_torch.evaluation.benchmark OUT --corpora DIR --asr tiny.en

A SET is a name, which is built from the corpora into OUT/sets, or a table that exists and has such
a name, as in data/calls.tsv. The tables are printed and saved as OUT/tables.md. Each recording's
scores are kept in OUT, so the same command goes on where it stopped.
"""

import argparse
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from vlbr_torch.audio.files import check_audio
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError, describe
from vlbr_torch.evaluation.benchmark.scores import OTHER_FIGURES, Scorer
from vlbr_torch.evaluation.benchmark.sets import SOURCES, build_set, read_list
from vlbr_torch.evaluation.benchmark.table import AUDIOBOOKS, EVERYDAY, PEERS, render_tables
from vlbr_torch.evaluation.metrics.rhyme import rhyme_number
from vlbr_torch.evaluation.metrics.whisper import load_whisper
from vlbr_torch.evaluation.metrics.words import normalise
from vlbr_torch.evaluation.report.measure import Recording, find_recordings
from vlbr_torch.evaluation.report.page import ORIGINAL
from vlbr_torch.io.outputs import atomic_write


def main(argv: Sequence[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(
        prog="python -m vlbr_torch.evaluation.benchmark",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("output", type=Path, metavar="OUT")
    parser.add_argument("--corpora", type=Path, metavar="DIR", help="see docs/results.md")
    parser.add_argument(
        "--sets",
        nargs="+",
        default=[AUDIOBOOKS, *EVERYDAY],
        metavar="SET",
        help=f"of {', '.join(SOURCES)} (default: the first six)",
    )
    parser.add_argument(
        "--asr", metavar="MODEL", help="a faster-whisper name or folder; without it, only build"
    )
    parser.add_argument("--model", default="general", metavar="NAME|DIR")
    parser.add_argument("--trust", action="append", default=[], metavar="MODULE")
    parser.add_argument(
        "--bitrates",
        nargs="*",
        type=_positive,
        default=[200, 400, 600],
        metavar="N",
        help="default: 200 400 600; with none, only the originals and Codec 2 are scored",
    )
    parser.add_argument("--first", type=_positive, metavar="N", help="recordings of each set")
    args = parser.parse_args(argv)
    try:
        _run(args)
    except VlbrError as error:
        sys.exit(f"vlbr: {error}")
    except OSError as error:
        sys.exit(f"vlbr: {error.filename or args.output}: {describe(error)}")
    except KeyboardInterrupt:
        sys.exit(130)


def _run(args: argparse.Namespace) -> None:
    tables = _tables(args.sets, args.corpora, args.output / "sets", args.first)
    sets = {name: find_recordings(table)[: args.first] for name, table in tables.items()}
    if args.asr is None:
        print(*tables.values(), "Add --asr MODEL to score these sets.", sep="\n")
        return
    _check(sets)
    codec = Codec.load(args.model, trust=args.trust)
    scorer = Scorer(codec, load_whisper(args.asr), args.asr, args.output)
    scores = {
        condition: {name: scorer.score(name, items, condition) for name, items in sets.items()}
        for condition in (ORIGINAL, *map(str, args.bitrates), *PEERS)
    }
    counts = ", ".join(f"{name} {len(items)}" for name, items in sets.items())
    text = f"{render_tables(scores)}\nModel {codec.model.name}. Recordings: {counts}.\n"
    with atomic_write(args.output / "tables.md", force=True) as file:
        file.write(text.encode())
    print(text, end="")


def _tables(
    sets: Sequence[str], corpora: Path | None, output: Path, first: int | None
) -> dict[str, Path]:
    """Each set's table, by its name, after building those that are given by name alone."""
    names = [Path(each).stem for each in sets]
    for each, name in zip(sets, names, strict=True):
        if name not in SOURCES:
            raise VlbrError(f"{each}: a set is named one of {', '.join(SOURCES)}")
        if names.count(name) > 1:
            raise VlbrError(f"{each}: the set {name} is given twice")
    if corpora and not set(sets) & set(SOURCES):
        raise VlbrError(f"{corpora}: no set is to be built from it; leave out --corpora")
    tables = {}
    for each, name in zip(sets, names, strict=True):
        if each != name:
            tables[name] = Path(each)
        elif corpora:
            tables[name] = build_set(name, read_list(name)[:first], corpora, output)
        else:
            raise VlbrError(f"{name}: give --corpora to build this set, or its table in --sets")
    return tables


def _check(sets: dict[str, list[Recording]]) -> None:
    """Refuse now what would fail an hour later."""
    for program in ("sox", "c2enc", "c2dec"):
        if not shutil.which(program):
            raise VlbrError(f"{program}: not found; Codec 2's rows need sox and codec2 installed")
    for name, recordings in sets.items():
        for _, path, text in recordings:
            check_audio(path)
            if name == "rhymes":
                rhyme_number(path)
            elif name not in OTHER_FIGURES and not normalise(text):
                raise VlbrError(f"{path}: has no transcript")


def _positive(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


if __name__ == "__main__":
    main()
