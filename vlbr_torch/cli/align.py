"""Find the times of the words and phones in transcribed recordings, as Praat TextGrids.

  vlbr align recordings/ grids/    # a.wav, with its text in a.txt, gives grids/a.TextGrid

RECORDINGS is a folder in any layout that training reads, a table, or one recording.
"""

import argparse

from vlbr_torch.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="RECORDINGS", help="a folder, a table, or one recording")
    parser.add_argument("output", metavar="OUT", help="the folder for the TextGrids")
    options.add_model(parser)
    parser.add_argument(
        "--lexicon", metavar="FILE", help="pronunciations that go before the model's own"
    )
    options.add_device(parser)
    options.add_force(parser)


def run(args: argparse.Namespace) -> int:
    from vlbr_torch.cli.aligning import align_corpus

    return align_corpus(args)
