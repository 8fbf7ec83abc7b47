"""The experiments of Anumanchipalli et al. (2013), and accent groups as a pitch coder.

python -m vlbr_torch.evaluation.papers.accent_groups [intonation | coder] [Hydra overrides]
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE, frame_count
from vlbr_torch.codec import Codec
from vlbr_torch.coding.rate import LOWEST_BITRATE
from vlbr_torch.evaluation.metrics.distances import pitch_error
from vlbr_torch.io.storage import load_model
from vlbr_torch.message import Knots, Message
from vlbr_torch.parts import Parts
from vlbr_torch.prosody.intonation.descriptors import HOP
from vlbr_torch.prosody.intonation.model import UNITS, IntonationModel
from vlbr_torch.prosody.pitch.accents import LEAN_EPSILON
from vlbr_torch.prosody.pitch.contour import contour, with_accents
from vlbr_torch.training.coder import every_pitch_sender, sent_choices
from vlbr_torch.training.main import open_run
from vlbr_torch.training.prosody.intonation import Example, read_examples
from vlbr_torch.training.run import Run

_CODEC = "general-1"
_EPSILONS = (LEAN_EPSILON, 0.2, 0.05)
_CODER_UTTERANCES = 60


def count_groups(examples: Sequence[Example]) -> Iterator[str]:
    """The paper's Table 1."""
    words = sum(len(example.description.script.words) for example in examples)
    syllables = sum(len(example.description.tags) for example in examples)
    groups = sum(len(example.groups) for example in examples)
    yield "| Sentences | Words | Syllables | Accent groups |\n|---|---|---|---|"
    yield f"| {len(examples)} | {words} | {syllables} | {groups} |"


def compare_units(model: IntonationModel, examples: Sequence[Example]) -> Iterator[str]:
    """The paper's Table 2, over all the voiced frames."""
    contours = {
        unit: [model.contour(example.description, unit) for example in examples] for unit in UNITS
    }
    contours["oracle"] = [
        model.contour_over(example.description, "accent-group", example.groups)
        for example in examples
    ]
    reference = torch.cat([example.f0 for example in examples])
    yield "| Unit | RMS error, Hz | Correlation |\n|---|---|---|"
    for unit, predicted in contours.items():
        error = pitch_error(reference, torch.cat(predicted))
        yield f"| {unit} | {error.rms_hz:.2f} | {error.correlation:.2f} |"


def boundary_accuracy(model: IntonationModel, examples: Sequence[Example]) -> Iterator[str]:
    """How often the decision after a syllable is right. After a phrase it cannot be wrong."""
    predicted = [
        example._replace(groups=model.accent_groups(example.description)) for example in examples
    ]
    truth, guess = (
        torch.cat([utterance.group_ends for utterance in side]) for side in (examples, predicted)
    )
    inner = ~torch.tensor([end for e in examples for end in e.description.timing.phrase_ends])
    yield "| Boundaries | Count | Accuracy, % | Majority class, % |\n|---|---|---|---|"
    for name, chosen in (("all", torch.ones_like(inner)), ("within phrases", inner)):
        right, ends = (100 * x[chosen].float().mean() for x in (truth == guess, truth))
        yield f"| {name} | {chosen.sum()} | {right:.1f} | {max(ends, 100 - ends):.1f} |"


def compare_coders(codec: Codec, recordings: Iterable[Tensor]) -> Iterator[str]:
    """Bits against cents for each pitch layer that a codec can send of ``(N,)`` recordings.

    The phones are recognised and the tables are the codec's own. Accents are fitted to the coarsest
    knots, as rate control fits them.
    """
    sender, resolutions = (
        every_pitch_sender(Parts(codec.model.parts)),
        codec.sizes.pitch_resolutions,
    )
    layers: defaultdict[str, list[Message]] = defaultdict(list)
    tracks, as_accents = [], 0
    for waveform in recordings:
        choices = sent_choices(sender, waveform, rate_level=0)
        f0 = codec.analyzer(waveform).f0[:: HOP // codec.analyzer.hop]
        tracks.append(f0[: frame_count(len(waveform), HOP)])
        as_accents += not isinstance(
            codec.analyze(waveform, SAMPLE_RATE, LOWEST_BITRATE).pitch, Knots
        )
        for epsilon in _EPSILONS:
            layers[f"accent groups, ε = {epsilon:g}"].append(with_accents(choices[0], epsilon))
        for (spacing, _), message in zip(resolutions, choices, strict=True):
            layers[f"knots every {1000 * spacing // SAMPLE_RATE} ms"].append(message)
    yield "| Pitch layer | bit/s | Median cents | RMS cents |\n|---|---|---|---|"
    for name, messages in layers.items():
        sent = map(codec.coder.quantize_durations, messages)
        bits = sum(codec.coder.bits_by_layer(message).get("pitch", 0) for message in sent)
        rate = bits / sum(message.seconds for message in messages)
        error = pitch_error(
            torch.cat(tracks), torch.cat([contour(message, HOP) for message in messages])
        )
        yield f"| {name} | {rate:.1f} | {error.median_cents:.0f} | {error.rms_cents:.0f} |"
    yield f"\nAt {LOWEST_BITRATE} bit/s, {as_accents} of {len(tracks)} recordings go as accents."


def _intonation_tables(run: Run) -> list[Iterator[str]]:
    model = IntonationModel.from_part(load_model(run.folder / "model").parts["speak.intonation"])
    settings = run.config["intonation"]
    speaker, epsilon = settings["speaker"], settings["epsilon"] / settings.get("error_scale", 1.0)
    test = read_examples(run, speaker, ["test"], epsilon)
    rest = read_examples(run, speaker, ["train", "adapt", "valid"], epsilon)
    return [count_groups(rest + test), compare_units(model, test), boundary_accuracy(model, test)]


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables of one experiment. ``intonation`` needs a finished run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=("intonation", "coder"))
    parser.add_argument("overrides", nargs="*", help="of the run; by default experiment=speak")
    args = parser.parse_args(argv)
    named = any(override.startswith("experiment=") for override in args.overrides)
    run = open_run(args.overrides if named else ["experiment=speak", *args.overrides])
    if args.experiment == "coder":
        held_out = run.utterances("valid")
        sample = held_out[:: max(1, len(held_out) // _CODER_UTTERANCES)]
        tables = [compare_coders(Codec.load(_CODEC), map(run.corpus.waveform, sample))]
    else:
        tables = _intonation_tables(run)
    print("\n\n".join("\n".join(table) for table in tables))


if __name__ == "__main__":
    main()
