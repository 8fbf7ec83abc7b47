"""The incremental decoder of Cernak et al. (2014, section 4): an HSMM voice, phone by phone.

A phone is generated once its label is known, by MLPG over it and the two phones before it. The
label needs the next two phones and the whole syllable, so the wait varies, and it is bounded.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import torch
from torch import Tensor

from vlbr_torch.audio.features import Features, concatenate
from vlbr_torch.audio.framing import rescale_durations
from vlbr_torch.interfaces import PieceSynthesizer
from vlbr_torch.message import Message
from vlbr_torch.models.hmm.durations import STATES, state_durations
from vlbr_torch.models.hmm.gaussians import Gaussians
from vlbr_torch.models.hmm.global_variance import sharpen
from vlbr_torch.phonetics.full_context import signal_labels
from vlbr_torch.phonetics.phones import PAUSE, PhoneSet
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.prosody.pitch.contour import contour

#: The most samples that a frame waits for its phone's label.
PATIENCE = 5120

_SMOOTHED = 2  # phones before the one generated
_NEXT = 2  # phones after it that its label names
_REMEMBERED = 16  # phones, enough for the syllable before
_LONGEST_STATE = 40  # frames of an earlier state that MLPG is shown
_VARIANCE_SPAN = 48_000  # samples of speech that stand in for the sentence


class Voice(Protocol):
    """What is needed of an `HsmmVoice`."""

    hop: int
    phone_set: PhoneSet
    global_variance: Tensor

    def leaves(self, labels: Sequence[str]) -> dict[str, Tensor]: ...
    def gaussians_at(self, leaves: Mapping[str, Tensor]) -> dict[str, Gaussians]: ...
    def render(
        self, states: Mapping[str, Gaussians], frames: Tensor, phones: Sequence[int], restore: bool
    ) -> Features: ...


@dataclass
class _Phone:
    """``spoken`` counts the frames generated so far in each state, from the ``(1, …)`` leaves."""

    phone: int
    start: int
    end: int
    labels: tuple[int, int] | None = None
    spoken: Tensor = field(default_factory=lambda: torch.zeros(STATES, dtype=torch.long))
    leaves: dict[str, Tensor] = field(default_factory=dict)


class IncrementalVoice(PieceSynthesizer):
    """Speaks chunks with their own pitch. No frame is held back for over ``patience`` samples."""

    def __init__(self, voice: Voice, patience: int = PATIENCE) -> None:
        self._voice, self._patience = voice, patience // voice.hop
        self._phones: list[_Phone] = []
        self._made = 0  # frames
        self._pitch = torch.zeros(0)  # of the frames that are still to be made
        self._speech: list[Tensor] = []  # the latest mel-cepstra outside pauses

    def push(self, chunk: Message) -> list[Features]:
        pitch = contour(chunk, self._voice.hop)
        time = self._made + len(self._pitch)
        self._pitch = torch.cat([self._pitch, pitch])
        lengths = rescale_durations(list(chunk.durations), chunk.hop, self._voice.hop, len(pitch))
        labels = iter(chunk.syllables)
        for at, (phone, frames) in enumerate(zip(chunk.phones, lengths, strict=True)):
            if at or not self._phones or self._phones[-1].phone != phone:
                self._phones.append(_Phone(phone, time, time))
            self._phones[-1].end = time = time + frames
            if self._voice.phone_set.is_vowel(phone):
                self._phones[-1].labels = next(labels, None)

        known, overdue = self._known(), time - self._patience
        ends = [entry.end for entry in self._phones[:-1] if entry.start < max(known, overdue)]
        return self._speak(max([overdue, *ends]), ended=False)

    def flush(self) -> list[Features]:
        return self._speak(self._made + len(self._pitch), ended=True)

    def _known(self) -> int:
        """The frame up to which no phone to come can change a label."""
        phones = [entry.phone for entry in self._phones]
        phrase = max((at + 1 for at, phone in enumerate(phones) if phone == PAUSE), default=0)
        syllables = syllabify(phones, self._voice.phone_set)
        open_syllable = max([phrase, *(span.start for span in syllables)])
        return self._phones[max(0, min(open_syllable, len(phones) - _NEXT))].start

    def _speak(self, end: int, ended: bool) -> list[Features]:
        """The frames up to ``end``."""
        if end <= self._made:
            return []
        phones = [entry.phone for entry in self._phones]
        pairs = [entry.labels for entry in self._phones if entry.labels]
        phone_set = self._voice.phone_set
        is_labelled = len(pairs) == sum(map(phone_set.is_vowel, phones))
        labels = signal_labels(phones, pairs if is_labelled else (), phone_set)
        due = [
            at for at, p in enumerate(self._phones) if max(p.start, self._made) < min(p.end, end)
        ]
        leaves, made, speech = self._voice.leaves([labels[at] for at in due]), [], []
        for row, at in enumerate(due):
            self._phones[at].leaves = {
                name: leaf_indexes[row : row + 1] for name, leaf_indexes in leaves.items()
            }
            made.append(self._generate(at, end, finished=ended or at + 1 < len(phones)))
            speech += [phones[at] != PAUSE] * len(made[-1].f0)
        del self._phones[: max(0, due[-1] - _REMEMBERED)]

        features = concatenate(made)
        pitch, self._pitch = self._pitch[: len(speech)], self._pitch[len(speech) :]
        self._made = end
        mcep = self._sharpen(features.mcep, torch.tensor(speech, device=features.f0.device))
        return [replace(features, mcep=mcep, f0=pitch.to(mcep) * (features.f0 > 0))]

    def _generate(self, at: int, end: int, finished: bool) -> Features:
        """One phone's next frames, up to ``end``. Until it ends, it stays in its middle state."""
        phone = self._phones[at]
        duration = self._voice.gaussians_at(phone.leaves)["duration"]
        edges = state_durations(duration, [phone.end - phone.start])[0].cpu().cumsum(0)
        frames = torch.arange(int(phone.spoken.sum()), min(phone.end, end) - phone.start)
        reached = int((torch.arange(STATES) * (phone.spoken > 0)).max())
        states = torch.searchsorted(edges, frames, right=True)
        added = states.clamp(reached, STATES - 1 if finished else STATES // 2).bincount(
            minlength=STATES
        )

        window = [*[entry for entry in self._phones[:at] if entry.leaves][-_SMOOTHED:], phone]
        shown = torch.stack([entry.spoken.clamp(max=_LONGEST_STATE) for entry in window])
        shown[-1] += added
        phone.spoken = phone.spoken + added
        leaves = {
            name: torch.cat([entry.leaves[name] for entry in window]) for name in phone.leaves
        }
        features = self._voice.render(
            self._voice.gaussians_at(leaves),
            shown,
            [entry.phone for entry in window],
            restore=False,
        )
        return features.select(slice(-len(frames), None))

    def _sharpen(self, mcep: Tensor, speech: Tensor) -> Tensor:
        """Global variance, restored over these frames and the speech just before them."""
        known = torch.cat([*self._speech, mcep])
        spoken = torch.cat([speech.new_ones(len(known) - len(mcep)), speech])
        self._speech = [known[spoken][-_VARIANCE_SPAN // self._voice.hop :]]
        return sharpen(known, spoken, self._voice.global_variance[0, :-1])[-len(mcep) :]
