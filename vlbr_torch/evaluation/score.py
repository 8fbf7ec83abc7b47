"""Score a folder of decoded speech against its originals, and print the figures as JSON.

    python -m vlbr_torch.evaluation.score SET DECODED [--asr MODEL] [--metrics NAME ...]

The figures are those of `vlbr evaluate`. This is called as a --scorer is, so it gives them to any
command that takes one.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from vlbr_torch.evaluation.commands import add_metrics, one_line_errors
from vlbr_torch.evaluation.recordings import find_recordings
from vlbr_torch.evaluation.runner import Runner, summarize
from vlbr_torch.evaluation.scoring import load_metrics


def main(argv: Sequence[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(
        prog="python -m vlbr_torch.evaluation.score",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("set", type=Path, metavar="SET", help="as for `vlbr evaluate`")
    parser.add_argument("decoded", type=Path, metavar="DECODED", help="a folder of NAME.wav")
    parser.add_argument("--streams", type=Path, help="a folder of NAME.vlbr, for the bit rate")
    add_metrics(parser)
    args = parser.parse_args(argv)
    with one_line_errors(args.decoded):
        recordings = find_recordings(args.set, transcribed=args.asr is not None)
        metrics = load_metrics(recordings, args.asr, args.metrics)
        runner = Runner([], metrics, {"decoded": args.decoded})
        runner.check(recordings)
        sizes = [
            (args.streams / f"{recording.name}.vlbr").stat().st_size
            for recording in (recordings if args.streams else [])
        ]
        results = runner.run(recordings, args.decoded)
    figures = summarize(results, "decoded")
    if sizes:
        seconds = sum(scores.seconds for scores in results)
        figures = {"bits_per_second": round(8 * sum(sizes) / seconds, 1), **figures}
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
