"""Score a model on a set under named conditions, and print a table.

    python -m vlbr_torch.evaluation.conditions SET.tsv OUT --scorer COMMAND default 200 live

A condition is `default`, a bit rate, `live`, `lossN` (live, with N % of the packets lost), one of
the degraded inputs `quiet`, `clipped`, `room`, `telephone`, `higher` and `whispered` (all but the
last need sox), such an input as `NAME-uncoded`, one of the ablations `no-detail`, `no-voice`,
`no-pitch`, `phones-only` and `hsmm`, or `codec2-MODE`. Scores are kept in OUT, and --plot draws all
that are there for the same set, scorer, model and code.
"""

import argparse
import hashlib
import json
import logging
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError, describe
from vlbr_torch.evaluation.provenance import set_digest
from vlbr_torch.evaluation.recordings import Recording, find_recordings, scorer_listing
from vlbr_torch.evaluation.runner import Runner
from vlbr_torch.evaluation.scorer import run_scorer
from vlbr_torch.evaluation.transmission import DEFAULT, check_condition
from vlbr_torch.io.outputs import atomic_folder, atomic_write, check_output

log = logging.getLogger(__name__)

#: In a condition's folder: what the scorer printed, and what that was made from.
_SCORES, _RUN = "scores.json", "run.json"
_PICTURE_FORMATS = ("png", "svg", "pdf")
#: In a picture's metadata, where it tells an earlier plot from a file of the user's.
_PICTURE_TITLE = "Word error against bit rate, by vlbr-torch"


def score(runner: Runner, recordings: Sequence[Recording], output: Path, scorer: str) -> dict:
    """Code the set into the condition's folder in ``output``, and keep the scorer's figures."""
    with atomic_folder(output / runner.condition, True, "condition") as draft:
        results = runner.run(recordings, draft)
        with scorer_listing(recordings) as listing:
            figures = run_scorer(scorer, listing, draft / "wav", draft / "streams")
        bits = 8 * sum(scores.bytes for scores in results)
        run = {
            "inputs": _inputs(runner, recordings, scorer),
            "bits_per_second": bits / sum(scores.seconds for scores in results),
        }
        (draft / _SCORES).write_text(json.dumps(figures) + "\n", "utf-8")
        (draft / _RUN).write_text(json.dumps(run) + "\n", "utf-8")
    return figures


def word_error_curves(
    codec: Codec, recordings: Sequence[Recording], output: Path, scorer: str
) -> dict[str, list[tuple[float, float]]]:
    """By system, the points of bit rate and word error that ``output`` holds and are not stale."""
    ours, codec2 = [], []
    for path in sorted(output.glob(f"*/{_SCORES}")):
        condition = path.parent.name
        codec2_mode = re.match(r"codec2-(\d+)", condition)
        if not (codec2_mode or condition.isdecimal() or condition == DEFAULT):
            continue
        run = _read_object(path.with_name(_RUN))
        if run.get("inputs") != _inputs(Runner(codec, condition), recordings, scorer):
            log.warning("%s: is of another set, scorer, model or code; not drawn", path)
            continue
        word_error = _read_object(path).get("wer")
        if not isinstance(word_error, int | float):
            raise VlbrError(f"{path}: the scorer gave no `wer`, which --plot draws")
        if codec2_mode:  # whose files pad every frame to whole bytes, as a radio link does not
            codec2.append((float(codec2_mode[1]), word_error))
        else:
            ours.append((run["bits_per_second"], word_error))
    if not (ours or codec2):
        raise VlbrError(f"{output}: holds no scores of a bit rate or of Codec 2 to draw")
    return {"vlbr-torch, whole files": sorted(ours), "Codec 2, nominal rate": sorted(codec2)}


def plot(curves: Mapping[str, Sequence[tuple[float, float]]], picture: Path) -> None:
    """Draw word error against bit rate."""
    figure = Figure((6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for label, points in curves.items():
        if points:
            rates, word_errors = zip(*points, strict=True)
            axes.plot(rates, word_errors, "o-", label=label)
    axes.set(xlabel="bit/s", ylabel="word error rate, %", xlim=0, ylim=0)
    axes.grid(alpha=0.3)
    axes.legend()

    def is_plot(path: Path) -> bool:
        return _PICTURE_TITLE.encode() in path.read_bytes()

    with atomic_write(picture, force=True, is_own=is_plot) as file:
        figure.savefig(file, format=picture.suffix[1:], dpi=110, metadata={"Title": _PICTURE_TITLE})


def main(arguments: list[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("set", type=Path, help="lines of an audio path, a tab and its text")
    parser.add_argument("output", type=Path)
    parser.add_argument("conditions", nargs="*")
    parser.add_argument("--model", default="general")
    parser.add_argument("--scorer", required=True, help="see docs/results.md")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    args = parser.parse_intermixed_args(arguments)
    if not (args.conditions or args.plot):
        parser.error("name a condition, or give --plot")
    try:
        _run(args)
    except VlbrError as error:
        sys.exit(f"vlbr: {error}")
    except OSError as error:
        sys.exit(f"vlbr: {error.filename or args.output}: {describe(error)}")
    except KeyboardInterrupt:
        sys.exit(130)


def _run(args: argparse.Namespace) -> None:
    for condition in args.conditions:
        check_condition(condition)
    if args.plot:
        check_output(args.plot, force=True)
        if args.plot.suffix[1:].lower() not in _PICTURE_FORMATS:
            raise VlbrError(f"{args.plot}: name a .png, .svg or .pdf")
    recordings = find_recordings(args.set, transcribed=True)
    codec = Codec.load(args.model)
    runners = [
        Runner(Codec.load(args.model, synthesizer="hsmm") if name == "hsmm" else codec, name)
        for name in args.conditions
    ]
    for runner in runners:
        runner.check(recordings, args.output / runner.condition)

    titles = None
    for runner in runners:
        figures = score(runner, recordings, args.output, args.scorer)
        if titles != list(figures):  # a scorer may give other figures for another condition
            titles = list(figures)
            print("| condition |", " | ".join(titles), "|\n|---|" + "---|" * len(titles))
        print(f"| {runner.condition} |", " | ".join(map(str, figures.values())), "|", flush=True)
    if args.plot:
        plot(word_error_curves(codec, recordings, args.output, args.scorer), args.plot)


def _inputs(runner: Runner, recordings: Sequence[Recording], scorer: str) -> dict[str, Any]:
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
