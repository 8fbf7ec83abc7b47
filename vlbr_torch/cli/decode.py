"""Turn a stream back into speech, at 16 kHz mono.

  vlbr decode a.vlbr a.wav
  vlbr decode streams/ speech/

IN may hold a file stream or a live one, which is decoded as it arrives.
"""

import argparse
import sys

from vlbr_torch.cli import options, paths
from vlbr_torch.cli.recording import is_pipe


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_paths(parser, "a stream")
    options.add_model(parser, default=None)
    parser.add_argument(
        "--synthesizer",
        metavar="NAME",
        help="custom, generator, hsmm or hmm (default: the first of these that the model has)",
    )
    parser.add_argument(
        "--raw", action="store_true", help="write 16-bit little-endian PCM without a header"
    )
    options.add_device(parser)
    options.add_folder_options(parser)
    parser.set_defaults(is_recording=_is_recording)


def _is_recording(args: argparse.Namespace) -> bool:
    return args.input == paths.STANDARD and is_pipe(sys.stdin) and paths.is_saved(args.output)


def run(args: argparse.Namespace) -> int:
    from vlbr_torch.cli.decoding import Decoding
    from vlbr_torch.cli.folders import code_folder, wants_folder

    if wants_folder(args):
        return code_folder(Decoding.of, args)
    Decoding.of(args).single(args.input, args.output)
    return 0
