"""Show what a stream holds: its model, length, bits by layer and phones."""

import argparse
import json
import textwrap
from typing import Any

from vlbr_torch.cli import options, paths
from vlbr_torch.errors import naming


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stream", metavar="STREAM", help="a stream, or -")
    options.add_model(parser, default=None)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    from vlbr_torch.cli.streams import StreamOpener

    name = paths.input_name(args.stream)
    with paths.open_input(args.stream) as file:
        stream = StreamOpener(args.model, trust=args.trust).open(file, name)
        with naming(name):
            summary = stream.summary()
    print(json.dumps(summary) if args.json else as_text(summary))
    return 0


def as_text(summary: dict[str, Any]) -> str:
    """Lay out a stream's summary for reading."""
    seconds, kind = summary["seconds"], "a live stream" if summary["live"] else "a file stream"
    lines = [
        f"model    {options.one_line(summary['model'])} ({summary['identity'][:8]}), {kind}",
        f"length   {seconds:.2f} s",
        f"size     {summary['bytes']} bytes, {summary['bitrate']:.0f} bit/s",
        *(
            f"  {layer:<10}{bits:7.0f} bits {bits / seconds:6.1f} bit/s"
            for layer, bits in summary["bits"].items()
        ),
        textwrap.fill(
            " ".join(summary["phones"]), 80, initial_indent="phones   ", subsequent_indent=" " * 9
        ),
    ]
    return "\n".join(lines)
