"""Make a personal model from a minute or two of one person's speech.

No transcripts are needed. Both ends then name the new folder with --model.
"""

import argparse

from vlbr_torch.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recordings", metavar="RECORDINGS", help="an audio file or a folder")
    parser.add_argument("output", metavar="OUT_DIR", help="the folder for the new model")
    options.add_model(parser)
    options.add_device(parser)
    options.add_force(parser)


def run(args: argparse.Namespace) -> int:
    from vlbr_torch.io.outputs import check_output_folder

    check_output_folder(args.output, args.force)

    from vlbr_torch.training.adaptation import adapt

    adapt(args.recordings, args.output, args.model, args.device, args.force, trust=args.trust)
    print(f"The model is in {args.output}; give it to encode and decode with --model.")
    return 0
