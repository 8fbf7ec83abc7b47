"""How far a model's forced alignment lies from the phone boundaries in HTS label files.

python -m vlbr_torch.evaluation.metrics.boundaries SET.tsv LABELS [--model NAME|DIR]
"""

import argparse
import sys
from collections.abc import Sequence
from difflib import SequenceMatcher
from pathlib import Path

import numpy as np

from vlbr_torch.audio.files import read_audio
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.evaluation.scorer import read_set
from vlbr_torch.phonetics.hts_labels import LabelFile, read_labels
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.phonetics.textgrid import Interval

_UNITS_A_SECOND = 1e7


def labelled_phones(labels: LabelFile) -> list[Interval]:
    """The phones of a timed label file, without its pauses."""
    if not labels.ends:
        raise VlbrError("the labels have no times")
    spans = zip((0, *labels.ends), labels.ends, labels.phones, strict=False)
    return [
        Interval(start / _UNITS_A_SECOND, end / _UNITS_A_SECOND, labels.phone_set.names[phone])
        for start, end, phone in spans
        if phone != PAUSE
    ]


def boundary_errors(reference: Sequence[Interval], aligned: Sequence[Interval]) -> list[float]:
    """Seconds by which the start and the end of each phone are late.

    A phone counts if it has one counterpart: the same phone, or another in the same place.
    """
    matcher = SequenceMatcher(autojunk=False)
    matcher.set_seqs([phone.text for phone in reference], [phone.text for phone in aligned])
    errors = []
    for _, first, end, own_first, own_end in matcher.get_opcodes():
        if end - first == own_end - own_first:
            for true, own in zip(reference[first:end], aligned[own_first:own_end], strict=True):
                errors += [own.start - true.start, own.end - true.end]
    return errors


def main(argv: Sequence[str] | None = None) -> None:
    """Print the statistics of the errors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", type=Path, help="lines of an audio path, a tab and the text")
    parser.add_argument("labels", type=Path, help="the folder that has a.lab for a.wav")
    parser.add_argument("--model", default="general")
    args = parser.parse_args(argv)
    errors, phones = [], 0
    try:
        codec = Codec.load(args.model)
        for path, text in read_set(args.set):
            with naming(path):
                reference = labelled_phones(
                    read_labels(args.labels / f"{path.stem}.lab", codec.sizes.phone_set)
                )
                aligned = codec.align(read_audio(path), SAMPLE_RATE, text).phones
            errors += boundary_errors(reference, aligned)
            phones += len(reference)
    except VlbrError as error:
        sys.exit(f"vlbr: {error}")
    ms = 1000 * np.abs(errors)
    print(
        f"{len(ms) // 2} of {phones} phones: mean {ms.mean():.1f} ms, median {np.median(ms):.1f} "
        f"ms, {np.mean(ms <= 20):.1%} within 20 ms, {np.mean(ms <= 50):.1%} within 50 ms"
    )


if __name__ == "__main__":
    main()
