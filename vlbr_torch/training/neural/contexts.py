"""The syllable labels that the neural generator is given under each of Cernak's context sets."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm import tqdm

from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.audio.features import Speech
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Recognition
from vlbr_torch.models.neural.generator import TransformGenerator
from vlbr_torch.models.neural.speaker import at_usual_level
from vlbr_torch.neural_codec.module import NeuralCodec
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.contexts import ContextSet
from vlbr_torch.phonetics.phones import PhoneSet
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.prosody.labels import SyllableCodebook, stress_labels, syllable_averages
from vlbr_torch.prosody.pitch.contour import in_voiced_phones
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.sampler import FindAlignment
from vlbr_torch.training.run import Run

LabelSource = Literal["none", "signal", "text"]

_SOURCES: dict[tuple[str, ...], LabelSource] = {
    (): "none",
    ("energy", "pitch"): "signal",
    ("accent", "stress"): "text",
}
#: What the generator can see for itself in the phones around a frame.
_PHONETIC_FACTORS = {
    *(f"{place}phone" for place in ("second_previous_", "previous_", "", "next_", "second_next_")),
    *("previous_syllable_phones", "syllable_phones", "syllable_vowel"),
}
_CODEBOOK_UTTERANCES = 2000


def prepare_labels(
    run: Run,
    model: NeuralCodec,
    context: Mapping[str, Any] | None,
    utterances: Sequence[Utterance],
    find_alignment: FindAlignment | None,
) -> dict[Utterance, Tensor]:
    """Make the model read and send the labels of a context set, or keep those that it has.

    Returns:
        The utterances' labels, as the `Sampler` takes them.
    """
    source: LabelSource = "signal" if "syllables" in run.parts else "none"
    if context:
        source = label_source(context)
    elif model.generator.options["from_text"]:
        source = "text"
    assert isinstance(model.generator, TransformGenerator)
    model.generator = _generator_for(source, model.generator)
    if source == "signal":
        return _signal_labels(run, model, utterances, find_alignment)
    run.parts.pop("syllables", None)
    if source == "text":
        return _text_labels(utterances, find_alignment, run.phone_set)
    return {}


def label_source(context: Mapping[str, Any]) -> LabelSource:
    """Where a context set's syllable labels come from. The generator takes one pair or none."""
    name = ContextSet.from_factors(**context).name
    factors = set(context.get("factors", ()))
    measures = tuple(sorted({factor.rpartition("_")[2] for factor in factors - _PHONETIC_FACTORS}))
    labels = {f"{which}syllable_{measure}" for which in ("", "previous_") for measure in measures}
    is_complete = factors == _PHONETIC_FACTORS | labels
    if not is_complete or context.get("question_file") or measures not in _SOURCES:
        raise VlbrError(
            f"context set {name}: the neural generator takes the factors of baseline, "
            "conventional or proposed, and no others"
        )
    return _SOURCES[measures]


def _generator_for(source: LabelSource, generator: TransformGenerator) -> TransformGenerator:
    """The generator, with an input for such labels. A new input has no effect at first."""
    options = dict(generator.options)
    options.update(syllable_labels=source != "none", from_text=source == "text")
    if options == generator.options:
        return generator
    with torch.random.fork_rng([]):  # so that context sets are compared from the same weights
        changed = TransformGenerator(**options)
    changed.load_state_dict(generator.state_dict(), strict=False)
    if changed.labels:
        torch.nn.init.zeros_(changed.labels.weight)
    return changed.eval()


def _text_labels(
    utterances: Sequence[Utterance], find_alignment: FindAlignment | None, phone_set: PhoneSet
) -> dict[Utterance, Tensor]:
    """Runs of stress and accent. A recording that the aligner has skipped gets none."""
    labels = {}
    for utterance in utterances:
        if not (find_alignment and utterance.text):
            raise VlbrError(
                f"{utterance.path}: context=conventional needs the text, and this has none; "
                "use context=baseline or context=proposed"
            )
        if alignment := find_alignment(utterance):
            script = Script.from_transcript(utterance.text, alignment, phone_set)
            labels[utterance] = _runs(alignment, stress_labels(script), phone_set)
    return labels


@torch.no_grad()
def _signal_labels(
    run: Run,
    model: NeuralCodec,
    utterances: Sequence[Utterance],
    find_alignment: FindAlignment | None,
) -> dict[Utterance, Tensor]:
    """Runs of pitch and energy labels, as the sender finds them. Adds any missing codebook."""
    if "syllables" not in run.parts:
        training = run.utterances("train", "adapt")
        averages = []
        for utterance in training[:: 1 + len(training) // _CODEBOOK_UTTERANCES]:
            alignment = find_alignment(utterance) if find_alignment else None
            averages.append(_measure_syllables(run, model, utterance, alignment)[1])
        run.parts["syllables"] = SyllableCodebook.from_averages(torch.cat(averages)).to_part()

    codebook, labels = SyllableCodebook.from_part(run.parts["syllables"]), {}
    for utterance in tqdm(utterances, "labelling syllables", mininterval=2, delay=2):
        recognised, syllables = _measure_syllables(run, model, utterance, None)
        labels[utterance] = _runs(recognised, codebook.quantize(syllables), run.phone_set)
    return labels


def _measure_syllables(
    run: Run, model: NeuralCodec, utterance: Utterance, alignment: Alignment | None
) -> tuple[Alignment, Tensor]:
    """These phones or else the recognised ones, and their syllables' mean pitch and energy."""
    speech = model.prepare([run.corpus.waveform(utterance)])
    recognition = Recognition([alignment]) if alignment else model.recognize(speech)
    (alignment,) = recognition.alignments
    (analysis,) = model.analyze_recognized(speech, recognition)
    spoken = in_voiced_phones(speech.features, [alignment], run.phone_set)
    (features,) = Speech(speech.samples, spoken).utterances()
    features = at_usual_level(features, analysis.message.voices, model.generator.usual_level)
    timing = alignment.phones, alignment.durations, alignment.hop
    return alignment, syllable_averages(*timing, features, run.phone_set)


def _runs(alignment: Alignment, labels: tuple[tuple[int, int], ...], phone_set: PhoneSet) -> Tensor:
    """``(N, 3)``: each pair of labels plus one, and for how many frames of 10 ms it holds."""
    by_phone = torch.zeros(len(alignment.phones), 2, dtype=torch.long)
    for syllable, pair in zip(syllabify(alignment.phones, phone_set), labels, strict=True):
        by_phone[syllable.start : syllable.stop] = torch.tensor(pair) + 1
    frames = by_phone.repeat_interleave(torch.tensor(alignment.durations), 0)
    pairs, counts = frames.unique_consecutive(return_counts=True, dim=0)
    return torch.cat([pairs, counts[:, None] * alignment.hop // FEATURE_HOP], 1).int()
