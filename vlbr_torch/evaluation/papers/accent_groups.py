"""The experiments of Anumanchipalli et al. (2013), and accent groups as a pitch coder.

python -m vlbr_torch.evaluation.papers.accent_groups [intonation | coder] [Hydra overrides]
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from vlbr_torch.audio.framing import frame_count, rescale_durations
from vlbr_torch.bitstream.v1.coder import Coder
from vlbr_torch.evaluation.metrics.distances import pitch_error
from vlbr_torch.message import Message, Sizes
from vlbr_torch.models.neural.hybrid import PHONE_HOP
from vlbr_torch.prosody.intonation.descriptors import HOP
from vlbr_torch.prosody.intonation.model import UNITS, IntonationModel
from vlbr_torch.prosody.pitch.accents import fit_accents
from vlbr_torch.prosody.pitch.contour import contour
from vlbr_torch.prosody.pitch.knots import fit_knots
from vlbr_torch.storage import load_model
from vlbr_torch.training.align.aligner import aligned
from vlbr_torch.training.main import open_run
from vlbr_torch.training.prosody.intonation import Example, read_examples
from vlbr_torch.training.run import Run

#: A message without pitch, and the F0 ``(T,)`` in Hz that it should carry, every `HOP` samples.
Track = tuple[Message, Tensor]

_EPSILONS = (1.0, 0.2, 0.05, 0.01, 0.0)
_CODER_UTTERANCES = 250


def count_groups(examples: Sequence[Example]) -> Iterator[str]:
    """The paper's Table 1."""
    words = sum(len(each.description.script.words) for each in examples)
    syllables = sum(len(each.description.tags) for each in examples)
    groups = sum(len(each.groups) for each in examples)
    yield "| Sentences | Words | Syllables | Accent groups |\n|---|---|---|---|"
    yield f"| {len(examples)} | {words} | {syllables} | {groups} |"


def compare_units(model: IntonationModel, examples: Sequence[Example]) -> Iterator[str]:
    """The paper's Table 2, over all the voiced frames."""
    contours = {
        unit: [model.contour(each.description, unit) for each in examples] for unit in UNITS
    }
    contours["oracle"] = [
        model.contour_over(each.description, "accent-group", each.groups) for each in examples
    ]
    reference = torch.cat([each.f0 for each in examples])
    yield "| Unit | RMS error, Hz | Correlation |\n|---|---|---|"
    for unit, predicted in contours.items():
        error = pitch_error(reference, torch.cat(predicted))
        yield f"| {unit} | {error.rms_hz:.2f} | {error.correlation:.2f} |"


def boundary_accuracy(model: IntonationModel, examples: Sequence[Example]) -> Iterator[str]:
    """How often the decision after a syllable is right. After a phrase it cannot be wrong."""
    predicted = [each._replace(groups=model.accent_groups(each.description)) for each in examples]
    truth, guess = (torch.cat([each.group_ends for each in side]) for side in (examples, predicted))
    inner = ~torch.tensor([end for e in examples for end in e.description.timing.phrase_ends])
    yield "| Boundaries | Count | Accuracy, % | Majority class, % |\n|---|---|---|---|"
    for name, chosen in (("all", torch.ones_like(inner)), ("within phrases", inner)):
        right, ends = (100 * x[chosen].float().mean() for x in (truth == guess, truth))
        yield f"| {name} | {chosen.sum()} | {right:.1f} | {max(ends, 100 - ends):.1f} |"


def compare_coders(training: Sequence[Track], held_out: Sequence[Track]) -> Iterator[str]:
    """Bits against cents for knots of each resolution, and accent groups at several tolerances."""

    def knots(resolution: int, message: Message, f0: Tensor) -> Message:
        return replace(message, pitch=fit_knots(f0, HOP, resolution, message.sizes))

    def accents(epsilon: float, message: Message, f0: Tensor) -> Message:
        return replace(message, pitch=fit_accents(f0, HOP, message, epsilon))

    coders: dict[str, Callable[[Message, Tensor], Message]] = {
        **{
            f"knots, resolution {resolution}": partial(knots, resolution)
            for resolution in range(len(Sizes().pitch_resolutions))
        },
        **{f"accent groups, ε = {epsilon:g}": partial(accents, epsilon) for epsilon in _EPSILONS},
    }
    seconds = sum(message.seconds for message, _ in held_out)
    reference = torch.cat([f0 for _, f0 in held_out])
    yield "| Pitch layer | bit/s | Median cents | RMS cents |\n|---|---|---|---|"
    for name, add_pitch in coders.items():
        coder = Coder.fit([add_pitch(*track) for track in training], order=1)
        messages = [add_pitch(*track) for track in held_out]
        rate = sum(coder.bits_by_layer(each).get("pitch", 0) for each in messages) / seconds
        error = pitch_error(reference, torch.cat([contour(each, HOP) for each in messages]))
        yield f"| {name} | {rate:.1f} | {error.median_cents:.0f} | {error.rms_cents:.0f} |"


def _tracks(run: Run, split: str) -> list[Track]:
    """An even sample of a split, with its aligned phones on the codec's frames."""
    found, tracks = aligned(run, split), []
    for utterance, alignment in found[:: max(1, len(found) // _CODER_UTTERANCES)]:
        f0 = run.features(utterance).f0[:: HOP // alignment.hop]
        total = frame_count(len(f0) * HOP, PHONE_HOP)
        durations = rescale_durations(list(alignment.durations), alignment.hop, PHONE_HOP, total)
        message = Message(len(f0) * HOP, PHONE_HOP, alignment.phones, tuple(durations), ())
        tracks.append((message, f0))
    return tracks


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables of one experiment, for a finished ``experiment=speak`` run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=("intonation", "coder"))
    parser.add_argument("overrides", nargs="*", help="as given to the training run")
    args = parser.parse_args(argv)
    run = open_run(["experiment=speak", *args.overrides])
    if args.experiment == "coder":
        tables = [compare_coders(_tracks(run, "train"), _tracks(run, "valid"))]
    else:
        model = IntonationModel.from_part(
            load_model(run.folder / "model").parts["speak.intonation"]
        )
        speaker, epsilon = (run.config["intonation"][key] for key in ("speaker", "epsilon"))
        test = read_examples(run, speaker, ["test"], epsilon)
        rest = read_examples(run, speaker, ["train", "adapt", "valid"], epsilon)
        tables = [
            count_groups(rest + test),
            compare_units(model, test),
            boundary_accuracy(model, test),
        ]
    print("\n\n".join("\n".join(table) for table in tables))


if __name__ == "__main__":
    main()
