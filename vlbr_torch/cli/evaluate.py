"""Code a set of recordings, measure the result, and write a page to judge it by ear.

SET is a folder, one recording, or a table (.tsv, .csv, .txt) of audio paths and their texts.
OUT_DIR gets report.json, report.html, the streams and the decoded audio, and listening.html, a
page of blind DMOS, ABX and preference tests to send to listeners. With several rates or any peer,
it also gets the table figures.csv and the plot rate-quality.png.
"""

import argparse
from pathlib import Path
from typing import Any

from vlbr_torch.cli import options
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.commands import add_metrics, add_peers
from vlbr_torch.io.outputs import check_output_folder


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SET", help="the recordings")
    parser.add_argument("output", metavar="OUT_DIR", help="the folder for the report")
    options.add_model(parser)
    parser.add_argument(
        "--bitrate",
        type=options.positive,
        nargs="+",
        action="extend",
        default=[],
        metavar="N",
        help="aim at N bit/s; several rates give a curve",
    )
    add_peers(parser)
    parser.add_argument(
        "--first", type=options.positive, metavar="N", help="take only the first N recordings"
    )
    parser.add_argument(
        "--examples",
        type=options.positive,
        default=20,
        metavar="N",
        help="recordings to hear in the page (default: 20)",
    )
    parser.add_argument(
        "--trials",
        type=options.positive,
        default=30,
        metavar="N",
        help="the most trials that a listener gets in one test (default: 30)",
    )
    parser.add_argument(
        "--compare",
        type=_system,
        action="append",
        default=[],
        metavar="NAME=DIR",
        help="another system, whose decoded WAV files are in DIR; may be repeated",
    )
    add_metrics(parser)
    parser.add_argument(
        "--rhyme", action="store_true", help="score recordings of the Modified Rhyme Test"
    )
    parser.add_argument("--scorer", metavar="COMMAND", help="a program that adds scores of its own")
    options.add_device(parser)
    options.add_force(parser)


def run(args: argparse.Namespace) -> int:
    check_output_folder(args.output, args.force)
    if len(dict(args.compare)) < len(args.compare):
        raise VlbrError("--compare: each system needs a name of its own")
    for flag, values in (("--bitrate", args.bitrate), ("--peers", args.peers)):
        if repeated := [value for value in values if values.count(value) > 1]:
            raise VlbrError(f"{flag}: {repeated[0]} is given twice")

    from vlbr_torch.codec import Codec
    from vlbr_torch.evaluation.peers import load_peers
    from vlbr_torch.evaluation.recordings import find_recordings
    from vlbr_torch.evaluation.report.figures import figures_markdown
    from vlbr_torch.evaluation.report.write import write_report
    from vlbr_torch.evaluation.scoring import load_metrics

    whole_set = find_recordings(args.source, transcribed=args.asr is not None)
    recordings = whole_set[: args.first]
    has_texts = any(recording.is_transcribed for recording in whole_set)
    if args.asr and has_texts and not any(recording.is_transcribed for recording in recordings):
        raise VlbrError(f"{args.source}: --first {args.first} leaves out all of its transcripts")
    peers = load_peers(args.peers, args.mimi)
    report = write_report(
        Codec.load(args.model, args.device, trust=args.trust),
        recordings,
        args.output,
        load_metrics(recordings, args.asr, args.metrics, args.rhyme),
        bitrates=args.bitrate,
        peers=peers,
        rivals=dict(args.compare),
        examples=args.examples,
        trials=args.trials,
        scorer=args.scorer,
        force=args.force,
    )
    if len(args.bitrate) <= 1:
        _print_summary(report)
    if len(args.bitrate) > 1 or peers or args.metrics:
        print(figures_markdown(report))
    print(f"Open {Path(args.output, 'report.html')} in a browser.")
    return 0


def _print_summary(report: dict[str, Any]) -> None:
    from vlbr_torch.evaluation.metrics.bandwidth import FULL_BAND
    from vlbr_torch.evaluation.metrics.comparison import DISTORTION
    from vlbr_torch.evaluation.scoring import CODEC, ORIGINAL, RHYME, WORD_ERROR

    summary = f"{report['seconds']:.1f} s at {report['bits_per_second']['mean']:.0f} bit/s"
    coded, bands = report["measures"][CODEC], report["bands_hz"][CODEC]
    if coded[DISTORTION]["mean"] is not None:
        summary += f", distortion {coded[DISTORTION]['mean']:.2f} dB"
        if bands != [list(FULL_BAND)]:
            ranges = ", ".join(f"{low} to {high}" for low, high in bands)
            summary += f" (in the band that both hold: {ranges} Hz)"
    print(summary)
    for figure, title in ((WORD_ERROR, "Word error"), (RHYME, "Rhyme test")):
        if figure not in coded:
            continue
        after = _percent(coded[figure])
        if figure in report[ORIGINAL]:
            print(f"{title}: {_percent(report[ORIGINAL][figure])} before coding, {after} after")
        else:
            print(f"{title}: with no transcripts, {after} against what is heard in the originals")


def _percent(interval: dict[str, Any]) -> str:
    if interval["mean"] is None:
        return "unknown"
    if interval["low"] is None:
        return "{mean:.1f} %".format(**interval)
    return "{mean:.1f} % ({low:.1f} to {high:.1f})".format(**interval)


def _system(text: str) -> tuple[str, Path]:
    name, _, folder = text.partition("=")
    if not (name and folder and name.isprintable()):
        raise argparse.ArgumentTypeError(f"expected NAME=DIR, not {text!r}")
    return name, Path(folder).expanduser()
