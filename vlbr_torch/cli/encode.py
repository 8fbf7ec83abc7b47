"""Code speech into a stream of a few hundred bit/s.

  vlbr encode a.flac a.vlbr
  vlbr encode recordings/ streams/
  arecord -f S16_LE -r 16000 | vlbr encode - - | vlbr decode - - | aplay

With - for both IN and OUT, and no --max-bytes, packets are sent as the audio arrives.
Ctrl-C ends a recording on a pipe, and keeps what was said.
"""

import argparse
import sys

from vlbr_torch.cli import options, paths
from vlbr_torch.cli.recording import is_pipe


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_paths(parser, "an audio file")
    options.add_model(parser)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--bitrate", type=options.positive, metavar="N", help="aim at N bit/s")
    size.add_argument(
        "--max-bytes", type=options.positive, metavar="N", help="the best stream that fits N bytes"
    )
    parser.add_argument(
        "--rate",
        type=options.positive,
        metavar="HZ",
        help="read input without a header as mono 16-bit little-endian PCM at this rate",
    )
    live = parser.add_argument_group("live coding")
    live.add_argument(
        "--packet-ms",
        type=options.positive,
        metavar="N",
        help="speech in a packet: 80 to 1280 ms, in steps of 40 (default: 320)",
    )
    live.add_argument(
        "--redundancy",
        action="store_true",
        help="add to each packet the phones, timing and pitch of the one before",
    )
    options.add_device(parser)
    options.add_folder_options(parser)
    parser.set_defaults(is_recording=_is_recording)


def _is_recording(args: argparse.Namespace) -> bool:
    return args.input == paths.STANDARD and is_pipe(sys.stdin)


def run(args: argparse.Namespace) -> int:
    from vlbr_torch.cli.encoding import Encoding
    from vlbr_torch.cli.folders import code_folder, wants_folder

    if wants_folder(args):
        return code_folder(Encoding.of, args)
    Encoding.of(args).single(args.input, args.output)
    return 0
