"""Code a set of recordings, measure the result, and write a page to judge it by ear.

SET is a folder, one recording, or a table (.tsv, .csv, .txt) of audio paths and their texts.
OUT_DIR gets report.json, report.html, the streams and the decoded audio. The page needs no
network, and holds blind ABX, preference and DMOS tests whose answers download as CSV.
"""

import argparse
from pathlib import Path
from typing import Any

from vlbr_torch.cli import options
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import check_output_folder


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SET", help="the recordings")
    parser.add_argument("output", metavar="OUT_DIR", help="the folder for the report")
    options.add_model(parser)
    parser.add_argument("--bitrate", type=options.positive, metavar="N", help="aim at N bit/s")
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
        "--compare",
        type=_system,
        action="append",
        default=[],
        metavar="NAME=DIR",
        help="another system, whose decoded WAV files are in DIR; may be repeated",
    )
    parser.add_argument(
        "--asr",
        metavar="MODEL",
        help="measure word error with this faster-whisper model: a name, as tiny.en, or a folder",
    )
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

    from vlbr_torch.codec import Codec
    from vlbr_torch.evaluation.metrics.whisper import load_whisper
    from vlbr_torch.evaluation.report.measure import CODEC, evaluate, find_recordings

    recordings = find_recordings(args.source, transcribed=args.asr is not None)[: args.first]
    report = evaluate(
        Codec.load(args.model, args.device, trust=args.trust),
        recordings,
        args.output,
        bitrate=args.bitrate,
        others=dict(args.compare),
        examples=args.examples,
        asr=None if args.asr is None else load_whisper(args.asr),
        rhyme=args.rhyme,
        scorer=args.scorer,
        force=args.force,
    )
    rate = report["bits_per_second"]["mean"]
    distortion = report["measures"][CODEC]["distortion_db"]["mean"]
    print(f"{report['seconds']:.1f} s at {rate:.0f} bit/s, distortion {distortion:.2f} dB")
    for key, title in (("word_error_percent", "Word error"), ("rhyme_percent", "Rhyme test")):
        if after := report["measures"][CODEC].get(key):
            before = report["original"].get(key)
            start = f"{_percent(before)} before coding" if before else "with no transcripts"
            end = "after" if before else "against what is heard in the originals"
            print(f"{title}: {start}, {_percent(after)} {end}")
    print(f"Open {Path(args.output, 'report.html')} in a browser.")
    return 0


def _percent(interval: dict[str, Any]) -> str:
    if interval["mean"] is None:
        return "unknown"
    return "{mean:.1f} % ({low:.1f} to {high:.1f})".format(**interval)


def _system(text: str) -> tuple[str, Path]:
    name, _, folder = text.partition("=")
    if not (name and folder and name.isprintable()):
        raise argparse.ArgumentTypeError(f"expected NAME=DIR, not {text!r}")
    return name, Path(folder).expanduser()
