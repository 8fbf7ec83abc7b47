"""Cernak's context sets in the neural generator, on runs that differ only in ``context``.

Unlike ``vlbr compare``, this gives the generator true phones, and few codes or none.
"""

import argparse
import json
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from vlbr_torch.coding.allocation import Allocation, to_tokens
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.evaluation.metrics import distances
from vlbr_torch.evaluation.papers.cernak import comparison_table
from vlbr_torch.interfaces import Recognition
from vlbr_torch.io.storage import load_model
from vlbr_torch.io.text import read_text
from vlbr_torch.message import Message
from vlbr_torch.neural_codec.module import NeuralCodec
from vlbr_torch.parts import Parts
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.script import Script
from vlbr_torch.prosody.labels import stress_labels
from vlbr_torch.training.hmm.align.aligner import aligned
from vlbr_torch.training.run import Run

_FEW_CODES = 4


@torch.no_grad()
def measure(folder: Path, split: str) -> dict[str, list[float]]:
    """Each utterance's errors before the post-filter, with true phones and durations."""
    run = Run(json.loads(read_text(folder / "config.json")) | {"output": folder})
    parts, measures = Parts(load_model(folder / "model").parts), defaultdict(list)
    with naming(folder):
        generator = parts["generator"]
    generator.options["sharpening"] = 0.0
    for utterance, alignment in aligned(run, split):
        message = _message(parts, run.corpus.waveform(utterance), utterance.text, alignment)
        bare, detailed = generator.generate([replace(message, detail=()), message])
        real = run.features(utterance).mcep
        speech = distances.speech_frames(real)
        for name, error, generated in (
            ("distortion, dB", distances.mel_cepstral_distortion, bare),
            ("energy error, dB", distances.energy_error, bare),
            (f"distortion with {_FEW_CODES} codes", distances.mel_cepstral_distortion, detailed),
            (f"energy error with {_FEW_CODES} codes", distances.energy_error, detailed),
        ):
            measures[name].append(error(real, generated.mcep, speech))
    if not measures:
        raise VlbrError(f"{folder}: its {split} split holds no aligned speech")
    return measures


def _message(parts: Parts, waveform: torch.Tensor, text: str, alignment: Alignment) -> Message:
    model = NeuralCodec.from_parts(parts)
    (analysis,) = model.analyze_recognized(model.prepare([waveform]), Recognition([alignment]))
    allocation = Allocation.at_rate_level(analysis, _FEW_CODES)
    (message,) = to_tokens([allocation], model.sender().quantize).to_messages()
    if not parts.needs_text:
        return message
    script = Script.from_transcript(text, alignment)
    return replace(message, syllables=stress_labels(script))


def main(arguments: Sequence[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path, help="the runs' folders")
    parser.add_argument("--split", choices=("test", "valid"), default="test")
    args = parser.parse_args(arguments)
    try:
        results = {str(folder): measure(folder, args.split) for folder in args.runs}
        if len({len(next(iter(measures.values()))) for measures in results.values()}) > 1:
            raise VlbrError("the runs must have the same recordings and alignments")
    except VlbrError as error:
        sys.exit(f"vlbr: {error}")
    print(comparison_table(results, by_parts=False))


if __name__ == "__main__":
    main()
