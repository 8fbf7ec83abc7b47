"""Say an English text, as speech or as a stream.

  vlbr speak "I have met *Peterson* once." out.wav
  vlbr speak - out.vlbr < chapter.txt

A *word* between asterisks is emphasised.
"""

import argparse
from functools import partial

from vlbr_torch.cli import options, paths
from vlbr_torch.io.text import read_text


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("text", metavar="TEXT", help="what to say, or - for standard input")
    parser.add_argument(
        "output",
        metavar="OUT",
        help="a WAV file, - for standard output, or a stream if it ends in .vlbr",
    )
    options.add_model(parser, default="slt")
    parser.add_argument(
        "--intonation",
        default="frame",
        choices=("accent-group", "syllable", "word", "frame", "hsmm"),
        help="the model of pitch (default: frame)",
    )
    parser.add_argument(
        "--strength",
        type=float,
        default=1.0,
        metavar="S",
        help="of the emphasis, from 0 to 3 (default: 1)",
    )
    parser.add_argument(
        "--hearer",
        action="store_true",
        help="in sentences with no *word*, stress the words that `vlbr stress` calls heavy",
    )
    options.add_device(parser)
    options.add_force(parser)


def run(args: argparse.Namespace) -> int:
    from vlbr_torch.audio.files import is_own_audio, stream_blocks, write_blocks
    from vlbr_torch.cli.streams import is_own_stream
    from vlbr_torch.codec import Codec

    target = paths.single_target(paths.STANDARD, args.output, "", args.force, args.model)
    codec = Codec.load(args.model, args.device, trust=args.trust)
    message = codec.compose(
        read_text("/dev/stdin") if args.text == paths.STANDARD else args.text,
        intonation=args.intonation,
        strength=args.strength,
        hearer=args.hearer,
    )
    data = codec.pack(message)
    if target.lower().endswith(paths.STREAM_SUFFIX):
        is_own = partial(is_own_stream, codec.model.identity)
        with paths.open_output(target, args.force, is_own) as output:
            output.write(data)
    elif target == paths.STANDARD:
        with paths.open_output(target, args.force, is_own_audio) as output:
            stream_blocks(output, codec.decode_blocks(data), message.samples)
    else:
        write_blocks(target, codec.decode_blocks(data), args.force)
    return 0
