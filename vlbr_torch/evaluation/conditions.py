"""Score a model on a set under named conditions, and print a table.

    python -m vlbr_torch.evaluation.conditions SET.tsv OUT default 200 live --asr tiny.en

A condition is `default`, a bit rate, `live`, `lossN` (live, with N % of the packets lost), one of
the degraded inputs `quiet`, `clipped`, `room`, `telephone`, `higher` and `whispered` (all but the
last need sox), such an input as `NAME-uncoded`, one of the ablations `no-detail`, `no-voice`,
`no-pitch`, `phones-only` and `hsmm`, or a peer, `codec2-MODE` or `mimi-N`. The figures are those of
`vlbr evaluate`, or else what a --scorer prints. They are kept in OUT, and --plot draws the word
error of all the rates and peers that are there for the same set, scoring, model and code.
"""

import argparse
import hashlib
import json
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.commands import add_metrics, one_line_errors
from vlbr_torch.evaluation.curve import PICTURE_TITLE, Point, draw_curves, line_of
from vlbr_torch.evaluation.metrics.distances import Interval
from vlbr_torch.evaluation.peers import is_peer
from vlbr_torch.evaluation.provenance import set_digest
from vlbr_torch.evaluation.recordings import Recording, find_recordings, scorer_listing
from vlbr_torch.evaluation.runner import Runner, bit_rate, summarize
from vlbr_torch.evaluation.scorer import run_scorer
from vlbr_torch.evaluation.scoring import QUALITY_FIGURES, WORD_ERROR, Metrics, load_metrics
from vlbr_torch.evaluation.tables import as_markdown, markdown_row
from vlbr_torch.evaluation.transmission import DEFAULT, check_condition, load_systems
from vlbr_torch.io.outputs import atomic_folder, atomic_write, check_output
from vlbr_torch.io.storage import lasting_name

log = logging.getLogger(__name__)

#: In a condition's folder: its figures, and what they were made from.
_SCORES, _RUN = "scores.json", "run.json"
_PICTURE_FORMATS = ("png", "svg", "pdf")


def score(
    runner: Runner, recordings: Sequence[Recording], output: Path, scorer: str | None
) -> dict[str, Any]:
    """Code the set into its folder in ``output``, and keep the runner's figures or the scorer's."""
    (system,) = runner.systems
    with atomic_folder(output / system.name, True, "condition") as draft:
        results = runner.run(recordings, draft)
        rate = bit_rate(results, system).mean
        if scorer is None:
            figures = {"bits_per_second": round(rate, 1), **summarize(results, system.name)}
        else:
            with scorer_listing(recordings) as listing:
                figures = run_scorer(scorer, listing, draft / "wav", draft / "streams")
        run = {"inputs": _inputs(runner, recordings, scorer), "bits_per_second": rate}
        (draft / _SCORES).write_text(json.dumps(figures) + "\n", "utf-8")
        (draft / _RUN).write_text(json.dumps(run) + "\n", "utf-8")
    return figures


def word_error_points(
    codec: Codec,
    metrics: Metrics | None,
    recordings: Sequence[Recording],
    output: Path,
    scorer: str | None,
) -> list[Point]:
    """The word error of each rate and peer in ``output`` whose scores are not stale."""
    names = sorted(path.parent.name for path in output.glob(f"*/{_SCORES}"))
    rates = [name for name in names if is_peer(name) or name.isdecimal() or name == DEFAULT]
    points = []
    for system in load_systems(codec, rates):
        path = output / system.name / _SCORES
        run = _read_object(path.with_name(_RUN))
        if run.get("inputs") != _inputs(Runner([system], metrics), recordings, scorer):
            log.warning("%s: is of another set, scoring, model or code; not drawn", path)
            continue
        word_error = _read_object(path).get("wer")
        if not isinstance(word_error, int | float):
            raise VlbrError(f"{path}: the scoring gave no `wer`, which --plot draws")
        figures = {QUALITY_FIGURES[WORD_ERROR].title: Interval(word_error, math.nan, math.nan)}
        points.append(Point(line_of(system.name), run["bits_per_second"], figures))
    if not points:
        raise VlbrError(f"{output}: holds no scores of a bit rate or of a peer to draw")
    return points


def main(arguments: list[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("set", type=Path, help="lines of an audio path, a tab and its text")
    parser.add_argument("output", type=Path)
    parser.add_argument("conditions", nargs="*")
    parser.add_argument("--model", default="general")
    add_metrics(parser)
    parser.add_argument("--scorer", metavar="COMMAND", help="see docs/evaluate.md")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    args = parser.parse_intermixed_args(arguments)
    if not (args.conditions or args.plot):
        parser.error("name a condition, or give --plot")
    if args.scorer is not None and (args.asr or args.metrics):
        parser.error("--scorer takes the place of --asr and --metrics")
    if args.plot and not (args.asr or args.scorer):
        parser.error("--plot draws word error; give --asr")
    with one_line_errors(args.output):
        _run(args)


def _run(args: argparse.Namespace) -> None:
    for condition in args.conditions:
        check_condition(condition)
    if args.plot:
        check_output(args.plot, force=True)
        if args.plot.suffix[1:].lower() not in _PICTURE_FORMATS:
            raise VlbrError(f"{args.plot}: name a .png, .svg or .pdf")
    recordings = find_recordings(args.set, transcribed=True)
    metrics = load_metrics(recordings, args.asr, args.metrics) if args.scorer is None else None
    codec, runners = Codec.load(args.model), []
    for system in load_systems(codec, args.conditions):
        if system.name == "hsmm":
            (system,) = load_systems(Codec.load(args.model, synthesizer="hsmm"), ["hsmm"])
        runners.append(Runner([system], metrics))
        runners[-1].check(recordings, args.output / system.name)

    titles = None
    for condition, runner in zip(args.conditions, runners, strict=True):
        figures = score(runner, recordings, args.output, args.scorer)
        if titles != list(figures):  # a scorer may give other figures for another condition
            titles = list(figures)
            print(as_markdown(["condition", *titles], []), end="")
        print(markdown_row([condition, *map(str, figures.values())]), flush=True)
    if args.plot:
        points = word_error_points(codec, metrics, recordings, args.output, args.scorer)
        with atomic_write(args.plot, force=True, is_own=_is_plot) as file:
            file.write(draw_curves(points, lasting_name(codec.model), args.plot.suffix[1:]))


def _is_plot(path: Path) -> bool:
    return PICTURE_TITLE.encode() in path.read_bytes()


def _inputs(runner: Runner, recordings: Sequence[Recording], scorer: str | None) -> dict[str, Any]:
    # The command is kept as a digest, since it may hold a key to a service.
    command = hashlib.sha256(ascii(scorer).encode()).hexdigest()
    return runner.shared_inputs() | {"set": set_digest(recordings), "scorer": command}


def _read_object(path: Path) -> dict[str, Any]:
    """The JSON object in a file, or an empty one if the file is missing or damaged."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return {}


if __name__ == "__main__":
    main()
