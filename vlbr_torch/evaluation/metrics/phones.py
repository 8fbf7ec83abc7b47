"""A model's phone error on a set, against each word's first pronunciation.

python -m vlbr_torch.evaluation.metrics.phones SET.tsv [--model NAME|DIR]
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from vlbr_torch.audio.files import read_audio
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.evaluation.metrics.distances import phone_error
from vlbr_torch.evaluation.scorer import read_set
from vlbr_torch.phonetics.transcript import Transcript


def set_phone_error(codec: Codec, rows: Sequence[tuple[Path, str]]) -> float:
    """Edits as a percentage of the phones said, over rows of an audio path and its text."""
    said, heard = [], []
    for path, text in rows:
        with naming(path):
            said.append(Transcript.from_text(text, codec.language()).phones)
        heard.append(codec.analyze(read_audio(path), SAMPLE_RATE).phones)
    return phone_error(said, heard)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the percentage."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", type=Path, help="lines of an audio path, a tab and the text")
    parser.add_argument("--model", default="general")
    args = parser.parse_args(argv)
    try:
        print(f"{set_phone_error(Codec.load(args.model), read_set(args.set)):.1f}")
    except VlbrError as error:
        sys.exit(f"vlbr: {error}")


if __name__ == "__main__":
    main()
