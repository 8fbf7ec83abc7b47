"""Remake the README's table: word error of the originals, the codec and its peers.

    python -m vlbr_torch.evaluation.benchmark OUT --corpora DIR --asr tiny.en

A SET is a name, which is built from the corpora into OUT/sets, or a table that exists and has such
a name, as in data/calls.tsv. The tables are printed and saved as OUT/tables.md. Each recording's
scores are kept in OUT, so the same command goes on where it stopped. Without --asr, the sets are
only built. Without --peers, the peers are codec2-700C and codec2-2400.
"""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.benchmark.sets import SOURCES, build_set, read_list
from vlbr_torch.evaluation.benchmark.table import AUDIOBOOKS, EVERYDAY, render_tables
from vlbr_torch.evaluation.commands import add_metrics, add_peers, one_line_errors
from vlbr_torch.evaluation.metrics.words import normalise
from vlbr_torch.evaluation.peers import load_peers
from vlbr_torch.evaluation.recordings import Recording, find_recordings
from vlbr_torch.evaluation.runner import Runner, pool
from vlbr_torch.evaluation.scoring import ORIGINAL, Scores, load_metrics
from vlbr_torch.evaluation.transmission import load_systems
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.io.storage import lasting_name

#: The sets that word error does not judge.
_WITHOUT_WORDS = ("languages", "rhymes")
_PEERS = ("codec2-700C", "codec2-2400")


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
    add_metrics(parser)
    add_peers(parser)
    parser.add_argument("--model", default="general", metavar="NAME|DIR")
    parser.add_argument("--trust", action="append", default=[], metavar="MODULE")
    parser.add_argument(
        "--bitrates",
        nargs="*",
        type=_positive,
        default=[200, 400, 600],
        metavar="N",
        help="default: 200 400 600; with none, only the originals and the peers are scored",
    )
    parser.add_argument("--first", type=_positive, metavar="N", help="recordings of each set")
    args = parser.parse_args(argv)
    with one_line_errors(args.output):
        _run(args)


def _run(args: argparse.Namespace) -> None:
    tables = _tables(args.sets, args.corpora, args.output / "sets", args.first)
    sets = {name: find_recordings(table)[: args.first] for name, table in tables.items()}
    if args.asr is None:
        print(*tables.values(), "Add --asr MODEL to score these sets.", sep="\n")
        return
    _check(sets)
    codec = Codec.load(args.model, trust=args.trust)
    systems = load_systems(codec, list(map(str, args.bitrates)))
    systems += load_peers(args.peers or _PEERS, args.mimi)
    worded = [item for name in sets if name not in _WITHOUT_WORDS for item in sets[name]]
    set_metrics = load_metrics(worded, args.asr, args.metrics)
    runners = {}
    for name, recordings in sets.items():
        asr = None if name in _WITHOUT_WORDS else set_metrics.asr
        metrics = replace(set_metrics, asr=asr, rhyme=name == "rhymes")
        runners[name] = {ORIGINAL: Runner([], metrics, with_original=True)}
        runners[name] |= {system.name: Runner([system], metrics) for system in systems}
        for condition, runner in runners[name].items():
            runner.check(recordings, args.output / name / condition)

    totals: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, recordings in sets.items():
        for condition, runner in runners[name].items():
            results = runner.resume(recordings, args.output / name / condition)
            totals[condition][name] = _totals(results, condition)
    nominal_rates = {peer.name: peer.nominal_rate for peer in systems if peer.nominal_rate}
    counts = ", ".join(f"{name} {len(recordings)}" for name, recordings in sets.items())
    text = (
        f"{render_tables(totals, nominal_rates)}\n"
        f"Model {lasting_name(codec.model)} ({codec.model.identity.hex()[:8]}), "
        f"vlbr-torch {metadata.version('vlbr-torch')}, recogniser {set_metrics.asr_identity}. "
        f"Recordings: {counts}.\n"
    )
    with atomic_folder(args.output, True, "benchmark") as draft:
        (draft / "tables.md").write_text(text, "utf-8")
    print(text, end="")


def _totals(results: Sequence[Scores], system: str) -> dict[str, Any]:
    return {
        "seconds": sum(scores.seconds for scores in results),
        "bytes": sum(scores.bytes.get(system, 0) for scores in results),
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
