"""Training data for HSMM voices: aligned phones with their labels and their frames."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vlbr_torch import ops
from vlbr_torch.audio.features import Features
from vlbr_torch.errors import VlbrError
from vlbr_torch.models.hmm.global_variance import global_variance
from vlbr_torch.models.hmm.hsmm.voice import EMITTED, STATES, WINDOWS, HsmmVoice
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.contexts import ContextSet
from vlbr_torch.phonetics.full_context import add_syllable_labels, full_context_labels
from vlbr_torch.phonetics.hts_labels import LabelFile
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.phonetics.script import Script
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.lazy import Mapped, Spool, chunks
from vlbr_torch.training.hmm.hsmm.label_checks import (
    label_path,
    read_fitting_labels,
    speaker_folders,
)
from vlbr_torch.training.hmm.syllables import Aligned
from vlbr_torch.training.run import Run

log = logging.getLogger(__name__)

#: The most frames that a state can last in training. A longer pause is left out.
LONGEST_STATE = 50
#: Labels that are asked their questions together.
LABELS_AT_ONCE = 4096
_BATCH_FRAMES = 16_000


@dataclass(frozen=True)
class Example:
    """One utterance: who says it, its timed labels, and its analysis."""

    speaker: str
    labels: LabelFile
    features: Features


def label_examples(
    run: Run,
    utterances: Sequence[Aligned],
    contexts: ContextSet,
    codebooks: Mapping[str, SyllableCodebook],
    label_folders: Mapping[str, str] | None = None,
) -> Iterator[Example]:
    """Label utterances as a voice with these ``contexts`` will see them when it speaks.

    Args:
        run: Has the features.
        utterances: What to label.
        contexts: Decides whether the transcript is used, and whether syllable labels are added.
        codebooks: For each speaker, if syllable labels are needed.
        label_folders: For some speakers, a folder with a timed full-context ``ID.lab`` for each
            utterance. A set that needs text takes these in place of transcript and alignment.
    """
    folders = speaker_folders(run, label_folders)
    if folders and not contexts.from_text:
        log.warning("label_folders has no effect: %s contexts take no text", contexts.name)
    for utterance, found in utterances:
        features = run.features(utterance)
        codebook = codebooks[utterance.speaker] if contexts.uses_syllable_labels else None
        labels = label_utterance(utterance, found, features, contexts, codebook, folders)
        yield Example(utterance.speaker, labels, features)


def label_utterance(
    utterance: Utterance,
    alignment: Alignment,
    features: Features,
    contexts: ContextSet,
    codebook: SyllableCodebook | None,
    folders: Mapping[str, Path],
) -> LabelFile:
    """One utterance's timed labels; see `label_examples`. A ``codebook`` adds syllable labels."""
    phone_set = contexts.phone_set
    if contexts.from_text and utterance.speaker in folders:
        timed = read_fitting_labels(label_path(folders, utterance), alignment, phone_set)
    else:
        script = (
            Script.from_transcript(utterance.text, alignment, phone_set)
            if contexts.from_text
            else Script.from_phones(alignment.phones, phone_set)
        )
        labels = full_context_labels(script)
        timed = LabelFile.from_durations(labels, alignment.durations, alignment.hop, phone_set)
    if codebook is None:
        return timed
    phones, durations = timed.phones, timed.durations(features.hop)
    pairs = codebook.label(phones, durations, features.hop, features, phone_set)
    labels = add_syllable_labels(timed.labels, phones, pairs, phone_set)
    return LabelFile(tuple(labels), timed.ends, phone_set)


def observe(features: Features) -> dict[str, Tensor]:
    """Each emitted stream's ``(T, 3D)`` statics and deltas. Unvoiced log F0 is zero."""
    if features.aperiodicity is None:
        raise VlbrError("an HSMM voice needs aperiodicity: train it with features=mixed")
    voiced = features.f0 > 0
    log_f0 = features.f0.clamp(min=1).log()[:, None]
    # At the edge of a voiced stretch its last value repeats, as at the edge of an utterance.
    padded = torch.nn.functional.pad(log_f0, (0, 0, 1, 1))
    before, after = (side.where(side > 0, log_f0) for side in (padded[:-2], padded[2:]))
    dynamic = ops.deltas(torch.stack([before, log_f0, after], dim=1))[:, 1]
    return {
        "mcep": ops.deltas(features.mcep[None])[0],
        "log_f0": dynamic * voiced[:, None],
        "aperiodicity": ops.deltas(features.aperiodicity[None])[0],
    }


class Segments:
    """The ``N`` phones of a corpus that five states can cover, over its ``F`` frames.

    What grows with the frames is kept in nameless files in ``folder``.

    Attributes:
        labels: Each phone's.
        starts: ``(N,)`` its first frame.
        lengths: ``(N,)`` its frames.
        values: Each emitted stream's ``(F, 3D)`` observations.
        voiced: ``(F,)``
        global_variance: As `HsmmVoice` holds it.
    """

    def __init__(self, examples: Iterable[Example], folder: Path) -> None:
        self.folder = folder
        self._speakers: dict[str, list[slice]] = defaultdict(list)
        spools = {name: Spool(folder) for name in (*EMITTED, "voiced", "speech", "phones", "text")}
        variances, offset, written = [], 0, 0
        for example in examples:
            features, timed, start = example.features, example.labels, 0
            total, phones, text = len(features.f0), [], bytearray()
            speech = torch.zeros(total, dtype=torch.bool)
            for label, phone, frames in zip(
                timed.labels, timed.phones, timed.durations(features.hop), strict=True
            ):
                length = min(frames, total - start)
                if STATES <= length <= STATES * LONGEST_STATE:
                    phones.append(
                        (offset + start, length, written + len(text), len(label.encode()))
                    )
                    text += label.encode()
                speech[start : start + frames] = phone != PAUSE
                start += frames
            rows = observe(features) | {"voiced": features.f0 > 1, "speech": speech}
            rows["phones"] = torch.tensor(phones, dtype=torch.long).view(-1, 4)
            rows["text"] = torch.from_numpy(np.array(text, np.uint8))
            for name, spool in spools.items():
                spool.append(rows[name])
            if (pitched := speech & rows["voiced"]).sum() > 1:
                pitch = global_variance(rows["log_f0"][:, :1], pitched)
                variances.append(torch.cat([global_variance(features.mcep, speech), pitch]))
            self._speakers[example.speaker].append(slice(offset, offset + total))
            offset, written = offset + total, written + len(text)
        stored = {name: spool.close() for name, spool in spools.items()}
        if not written or not variances:
            raise VlbrError("there is no voiced speech to train an HSMM voice on")
        self.starts, self.lengths = stored["phones"][:, :2].unbind(1)
        places: Any = stored["phones"][:, 2:].numpy()
        letters = stored["text"].numpy()
        self.labels = Mapped(lambda at: letters[at[0] : at.sum()].tobytes().decode(), places)
        self.values = {name: stored[name] for name in EMITTED}
        self.voiced, self._speech = stored["voiced"], stored["speech"]
        spread, mean = torch.var_mean(torch.stack(variances), dim=0, correction=0)
        self.global_variance = torch.stack([mean, spread]).clamp(min=1e-12)

    def leaves(self, voice: HsmmVoice) -> dict[str, Tensor]:
        """`HsmmVoice.leaves` for every phone."""
        spools = {name: Spool(self.folder) for name in voice.streams}
        for labels in chunks(self.labels, LABELS_AT_ONCE):
            for name, leaves in voice.leaves(list(labels)).items():
                spools[name].append(leaves.cpu())
        return {name: spool.close() for name, spool in spools.items()}

    def present(self, name: str) -> Tensor:
        """``(F,)`` whether the stream has a value in each frame."""
        return self.voiced if name == "log_f0" else torch.tensor(True).expand_as(self.voiced)

    def normalize_speakers(self) -> None:
        """Give every speaker the average speaker's mean and variance, dimension by dimension.

        The trees of an average voice then spend their leaves on contexts and not on speakers.
        """
        for name, values in self.values.items():
            windows, present = values.unflatten(1, (WINDOWS, -1)), self.present(name)
            heard, moments = [], []
            for spans in self._speakers.values():
                count, sums = 0, values.new_zeros(2, windows.shape[2], dtype=torch.float64)
                for span in spans:
                    x = windows[span, 0][self._speech[span] & present[span]].double()
                    count, sums = count + len(x), sums + torch.stack([x, x.square()]).sum(1)
                if count > 1:
                    mean, square = sums / count
                    variance = (square - mean.square()).clamp(min=0) * count / (count - 1)
                    heard.append(spans)
                    moments.append((variance.sqrt().float(), mean.float()))
            deviations, means = map(torch.stack, zip(*moments, strict=True))
            gains = deviations.mean(0) / deviations.clamp(min=1e-6)
            for spans, gain, shift in zip(heard, gains, means.mean(0) - gains * means, strict=True):
                for span in spans:
                    windows[span] *= gain
                    windows[span, 0] += shift

    def batches(self) -> list[Tensor]:
        """Positions of phones, in groups of like length."""
        order = self.lengths.argsort(stable=True)
        # The cost of forward-backward grows with the square of the length.
        band = (3 * self.lengths[order].log2()).long()
        groups = order.split(band.unique_consecutive(return_counts=True)[1].tolist())
        return [
            batch
            for group in groups
            for batch in group.split(_BATCH_FRAMES // int(self.lengths[group[-1]]))
        ]
