"""The syllable labels that the neural generator is given under each of Cernak's context sets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm import tqdm

from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.audio.features import Speech, stack
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Recognition
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT
from vlbr_torch.models.neural.speaker import at_usual_level
from vlbr_torch.neural_codec.module import NeuralCodec
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.contexts import ContextSet
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.prosody.labels import SyllableCodebook, stress_labels, syllable_averages
from vlbr_torch.prosody.pitch.contour import in_voiced_phones
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.run import Run

Labels = Literal["none", "signal", "text"]

_PAIRS: dict[tuple[str, ...], Labels] = {
    (): "none",
    ("energy", "pitch"): "signal",
    ("accent", "stress"): "text",
}
#: What the generator can see for itself in the phones around a frame.
_OF_THE_PHONES = {
    *(f"{place}phone" for place in ("second_previous_", "previous_", "", "next_", "second_next_")),
    *("previous_syllable_phones", "syllable_phones", "syllable_vowel"),
}
_CODEBOOK_UTTERANCES = 2000


def labels_of(context: Mapping[str, Any]) -> Labels:
    """Where a context set's syllable labels come from. The generator takes one pair or none."""
    name = ContextSet.from_factors(**context).name
    factors = set(context.get("factors", ()))
    measures = sorted({each.rpartition("_")[2] for each in factors - _OF_THE_PHONES})
    wanted = {f"{which}syllable_{each}" for which in ("", "previous_") for each in measures}
    whole = factors == _OF_THE_PHONES | wanted and not context.get("question_file")
    if not (whole and tuple(measures) in _PAIRS):
        raise VlbrError(
            f"context set {name}: the neural generator takes the factors of baseline, "
            "conventional or proposed, and no others"
        )
    return _PAIRS[tuple(measures)]


def text_labels(utterance: Utterance, alignment: Alignment | None) -> Tensor:
    """Runs of stress and accent, as `SpeechDataset` takes them."""
    if alignment is None:
        raise VlbrError(
            f"{utterance.path}: context=conventional needs the text, and this has none; "
            "use context=baseline or context=proposed"
        )
    script = Script.from_transcript(utterance.text, alignment)
    return _runs(alignment, stress_labels(script))


@torch.no_grad()
def signal_labels(
    run: Run,
    utterances: Sequence[Utterance],
    find: Callable[[Utterance], Alignment | None] | None,
    model: NeuralCodec,
) -> dict[Utterance, Tensor]:
    """Runs of pitch and energy labels, as the sender finds them. Adds any missing codebook."""

    def measure(utterance: Utterance, known: Alignment | None = None) -> tuple[Alignment, Tensor]:
        features = run.features(utterance)
        frames = FRAMES_PER_LATENT * frame_count(len(features.f0), FRAMES_PER_LATENT)
        speech = Speech([len(features.f0) * features.hop], stack([features], frames))
        recognition = Recognition([known]) if known else model.recognize(speech)
        (found,), (analysis,) = (
            recognition.alignments,
            model.analyze_recognized(speech, recognition),
        )
        speech = speech._replace(features=in_voiced_phones(speech.features, [found]))
        voices, usual_level = analysis.message.voices, model.generator.usual_level
        spoken = at_usual_level(speech.utterances()[0], voices, usual_level)
        return found, syllable_averages(found.phones, found.durations, found.hop, spoken)

    if "syllables" not in run.parts:
        training = run.utterances("train", "adapt")
        some = training[:: 1 + len(training) // _CODEBOOK_UTTERANCES]
        averages = torch.cat([measure(each, find(each) if find else None)[1] for each in some])
        run.parts["syllables"] = SyllableCodebook.from_averages(averages).to_part()
    codebook, labels = SyllableCodebook.from_part(run.parts["syllables"]), {}
    for utterance in tqdm(utterances, "labelling syllables", mininterval=2, delay=2):
        found, averages = measure(utterance)
        labels[utterance] = _runs(found, codebook.quantize(averages))
    return labels


def _runs(alignment: Alignment, labels: tuple[tuple[int, int], ...]) -> Tensor:
    by_phone = torch.zeros(len(alignment.phones), 2, dtype=torch.long)
    for syllable, pair in zip(syllabify(alignment.phones), labels, strict=True):
        by_phone[syllable.start : syllable.stop] = torch.tensor(pair) + 1
    frames = by_phone.repeat_interleave(torch.tensor(alignment.durations), 0)
    pairs, counts = frames.unique_consecutive(return_counts=True, dim=0)
    return torch.cat([pairs, counts[:, None] * alignment.hop // FEATURE_HOP], 1).int()
