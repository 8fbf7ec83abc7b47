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
from typing import Any

from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError, describe
from vlbr_torch.evaluation.benchmark.sets import SOURCES, build_set, read_list
from vlbr_torch.evaluation.benchmark.table import AUDIOBOOKS, EVERYDAY, PEERS, render_tables
from vlbr_torch.evaluation.metrics.whisper import load_whisper, whisper_identity
from vlbr_torch.evaluation.metrics.words import normalise
from vlbr_torch.evaluation.recordings import Recording, find_recordings
from vlbr_torch.evaluation.runner import Runner, pool
from vlbr_torch.evaluation.scoring import CODEC, ORIGINAL, Metrics, Scores
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.io.storage import lasting_name

#: The sets that word error does not judge.
_WITHOUT_WORDS = ("languages", "rhymes")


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
    codec, asr = Codec.load(args.model, trust=args.trust), load_whisper(args.asr)
    conditions = (ORIGINAL, *map(str, args.bitrates), *PEERS)
    runners = {}
    for condition in conditions:
        for name, recordings in sets.items():
            metrics = Metrics(None if name in _WITHOUT_WORDS else asr, rhyme=name == "rhymes")
            suffix = ".bin" if condition in PEERS else ".vlbr"
            runners[condition, name] = Runner(codec, condition, metrics, stream_suffix=suffix)
            runners[condition, name].check(recordings, args.output / name / condition)

    recogniser = whisper_identity(args.asr)
    totals: dict[str, dict[str, Any]] = {condition: {} for condition in conditions}
    for (condition, name), runner in runners.items():
        results = runner.resume(sets[name], args.output / name / condition, recogniser)
        totals[condition][name] = _totals(results, ORIGINAL if condition == ORIGINAL else CODEC)
    counts = ", ".join(f"{name} {len(recordings)}" for name, recordings in sets.items())
    text = f"{render_tables(totals)}\nModel {lasting_name(codec.model)}. Recordings: {counts}.\n"
    with atomic_folder(args.output, True, "benchmark") as draft:
        (draft / "tables.md").write_text(text, "utf-8")
    print(text, end="")


def _totals(results: Sequence[Scores], system: str) -> dict[str, Any]:
    return {
        "seconds": sum(scores.seconds for scores in results),
        "bytes": sum(scores.bytes for scores in results),
        **pool(results, system),
    }


def _tables(
    sets: Sequence[str], corpora: Path | None, output: Path, first: int | None
) -> dict[str, Path]:
    """Each set's table, by its name, after building those that are given by name alone."""
    names = [Path(argument).stem for argument in sets]
    for argument, name in zip(sets, names, strict=True):
        if name not in SOURCES:
            raise VlbrError(f"{argument}: a set is named one of {', '.join(SOURCES)}")
        if names.count(name) > 1:
            raise VlbrError(f"{argument}: the set {name} is given twice")
    if corpora and not set(sets) & set(SOURCES):
        raise VlbrError(f"{corpora}: no set is to be built from it; leave out --corpora")
    tables = {}
    for argument, name in zip(sets, names, strict=True):
        if argument != name:
            tables[name] = Path(argument)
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
        for recording in recordings:
            if name not in _WITHOUT_WORDS and not normalise(recording.text):
                raise VlbrError(f"{recording.path}: has no transcript")


def _positive(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


if __name__ == "__main__":
    main()
