"""The speaker layer: a voice's level and vector, and when they change.

Time counts in latent frames of 40 ms. Levels are natural logs of the amplitude.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.bands import DB, loudness
from vlbr_torch.audio.features import Features
from vlbr_torch.message import DETAIL_HOP, Voice
from vlbr_torch.models.neural.conditions import level_of, quantize_level
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT, PHONES_PER_LATENT, frames_covering
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.tokens import ABSENT, Tokens

_SHORTEST_PAUSE, _LONGEST_PHRASE = 4, 60
#: More frames of speech than this do not make a voice more certain.
_ENOUGH_FRAMES = 100
_LEVEL_WEIGHT, _PITCH_WEIGHT = 3.0, 1 / 200
#: In a call, the voice is that of so many of the last frames of speech.
_LIVE_MEMORY = 100
#: The largest magnitude of a voice's values, and of the first generation's codes.
_LIMIT = 3
#: Where nobody speaks, the level is set this far above the quietest frame, as speech would be.
_ABOVE_BACKGROUND = 25 / DB
_SILENCE = -105 / DB
#: A pause gets its own level if it lies this far below the voice for so many frames. The voice
#: keeps a few frames at each end.
_QUIET_PAUSE, _LONG_PAUSE, _FADING_FRAMES = 45 / DB, 25, 3
#: In a call, so many frames of speech that all lie this far from the voice are a new talker.
_NEW_TALKER_FRAMES, _NEW_TALKER = 4, 18 / DB


class Evidence(NamedTuple):
    """What L frames tell about the speaker, of one recording or of a batch.

    Attributes:
        traits: ``(..., L, voice_size)`` from the encoder.
        levels: ``(..., L)``.
        cents: ``(..., L)`` the pitch.
        speech: ``(..., L)`` the share of each frame that is not a pause.
    """

    traits: Tensor
    levels: Tensor
    cents: Tensor
    speech: Tensor

    def select(self, *index: int | slice | Tensor) -> "Evidence":
        """Index the leading dimensions of every field."""
        return Evidence(*(values[index] for values in self))

    def on_cpu(self) -> "Evidence":
        """Without gradients, and fetched from a device in one copy."""
        joined = torch.cat([self.traits, torch.stack(self[1:], -1)], -1).detach().cpu()
        return Evidence(joined[..., :-3], *joined[..., -3:].unbind(-1))

    def voice(self, start: int, personal: bool) -> Voice:
        """The quantised voice of one recording's frames; without a vector for a personal model."""
        level, vector = pool_voice(self.traits, self.levels, self.speech)
        values = () if personal else tuple(vector.round().long().tolist())
        return Voice(start, int(quantize_level(level)), values)


def speech_share(phones: Tensor) -> Tensor:
    """``(B, L)``: the share of each frame that is not a pause, for ``(B, 2L, phones)``."""
    return 1 - phones[..., PAUSE].unflatten(1, (-1, PHONES_PER_LATENT)).mean(2)


def frame_levels(bands: Tensor) -> Tensor:
    """``(B, L)`` levels of ``(B, 4L, 40)`` bands."""
    return loudness(bands).unflatten(1, (-1, FRAMES_PER_LATENT)).mean(2)


def pool_voice(traits: Tensor, levels: Tensor, speech: Tensor) -> tuple[Tensor, Tensor]:
    """The unrounded level ``(...)`` and vector ``(..., voice_size)`` of a run of frames.

    ``traits`` is ``(..., L, voice_size)``; ``levels`` and the weights ``speech`` are ``(..., L)``.
    """
    speech = speech * (levels > _SILENCE)
    total = speech.sum(-1)
    vector = (traits * speech[..., None]).sum(-2) / (total[..., None] + 1)
    background = levels.amin(-1)
    background = torch.where(background > _SILENCE, background + _ABOVE_BACKGROUND, background)
    level = (levels * speech).sum(-1) / total.clamp_min(1e-6)
    return torch.where(total > 0, level, background), bound(vector)


def pool_voices(evidence: Evidence, tokens: Tokens) -> tuple[Tensor, Tensor]:
    """`pool_voice` for each of the ``(B, V)`` voices in a batch's tokens."""
    lengths = frames_covering(tokens.lengths, DETAIL_HOP)[:, None]
    starts = tokens.voice_starts.where(tokens.voice_starts != ABSENT, lengths)
    ends = torch.cat([starts[:, 1:], lengths], 1)
    frames = torch.arange(evidence.levels.shape[1], device=starts.device)
    belongs = (starts[..., None] <= frames) & (frames < ends[..., None])
    traits, levels, _, speech = (values[:, None] for values in evidence)
    return pool_voice(traits, levels, speech * belongs)


def bound(values: Tensor) -> Tensor:
    """Squash values so that they round to within ``±_LIMIT``."""
    return (_LIMIT + 0.49) * (values / (_LIMIT + 0.49)).tanh()


def at_usual_level(features: Features, voices: Sequence[Voice], usual_level: Tensor) -> Features:
    """One utterance as if all its voices had the level index ``usual_level``."""
    mcep = features.mcep.detach().clone()
    for voice in voices:
        frames = slice(voice.start * FRAMES_PER_LATENT, None)
        change = level_of(usual_level) - level_of(voice.level)
        mcep[frames, 0] = features.mcep[frames, 0].detach() + change
    return replace(features, mcep=mcep)


def find_voices(evidence: Evidence, personal: bool, change_cost: float) -> tuple[Voice, ...]:
    """Cut a recording at every pause, then merge neighbours, the most alike first.

    The cost of merging two phrases is the squared distance of their means over its variance. They
    merge below ``change_cost``, at which held-out speech should show almost every change of
    speaker, and none within an utterance.
    """
    edges = _phrase_edges(evidence.speech.tolist())
    scalars = torch.stack([evidence.levels * _LEVEL_WEIGHT, evidence.cents * _PITCH_WEIGHT], 1)
    ones = torch.ones_like(scalars[:, :1])
    columns = torch.cat([ones, scalars, evidence.traits * (not personal)], 1)
    running_sums = functional.pad((columns * evidence.speech[:, None]).cumsum(0), (0, 0, 1, 0))
    while len(edges) > 2:
        sums = running_sums[edges].diff(dim=0)
        means = sums[:, 1:] / sums[:, :1].clamp_min(1e-3)
        variances = 1 / sums[:, 0].clamp(1e-3, _ENOUGH_FRAMES)
        costs = means.diff(dim=0).square().sum(1) / (variances[1:] + variances[:-1])
        cost, index = costs.min(0)
        if cost > change_cost:
            break
        del edges[int(index) + 1]
    voices = []
    for first, end in pairwise(edges):
        phrases = evidence.select(slice(first, end))
        voices += _with_quiet_pauses(phrases.voice(first, personal), phrases)
    return tuple(voices)


def _phrase_edges(speech: list[float]) -> list[int]:
    """Frames where the voice may change: just before speech resumes, and in long phrases."""
    edges, paused = [0], 0
    for frame, share in enumerate(speech):
        if share and (paused >= _SHORTEST_PAUSE or frame - edges[-1] > _LONGEST_PHRASE):
            edges.append(frame - min(paused, 2))
        paused = 0 if share else paused + 1
    return [*edges, len(speech)]


def _with_quiet_pauses(voice: Voice, evidence: Evidence) -> list[Voice]:
    """A voice, interrupted by a lower level in each long pause that is far below it.

    The generator fills a pause with a background that follows the level, which would hum there.
    """
    quiet = (evidence.speech == 0) & (evidence.levels < level_of(voice.level) - _QUIET_PAUSE)
    flags, lengths = quiet.unique_consecutive(return_counts=True)
    voices, end = [voice], 0
    for is_quiet, length in zip(flags.tolist(), lengths.tolist(), strict=True):
        first, end = end, end + length
        if not is_quiet or length < _LONG_PAUSE:
            continue
        start = first + _FADING_FRAMES if first else 0
        pause = evidence.select(slice(start, end)).voice(voice.start + start, personal=True)
        voices = [*voices, pause] if first else [pause]
        if end < len(quiet):
            voices.append(voice._replace(start=voice.start + end - _FADING_FRAMES))
    return voices


class VoiceTracker:
    """In a call, the voice of the last few seconds of speech."""

    def __init__(self, personal: bool) -> None:
        self._personal = personal
        self._recent: list[Evidence] = []  # empty, or the last frames of speech

    def update(self, chunk: Evidence, ahead: Evidence) -> Voice:
        """The voice for the next ``chunk``. The frames ``ahead`` count too, but will come again."""
        if self._is_new_talker(_concatenate([chunk, ahead])):
            self._recent = []
        known = _concatenate([*self._recent, chunk])
        self._recent = [known.select(known.speech > 0).select(slice(-_LIVE_MEMORY, None))]
        voice = _concatenate([known, ahead]).voice(0, self._personal)
        # Digital silence stays silent, whoever spoke before it.
        return voice if chunk.voice(0, personal=True).level else voice._replace(level=0)

    def _is_new_talker(self, latest: Evidence) -> bool:
        levels = latest.levels[latest.speech == 1]
        if not self._recent or len(levels) < _NEW_TALKER_FRAMES or not len(self._recent[0].levels):
            return False
        before = self._recent[0].levels
        is_quieter = levels.max() < before.mean() - _NEW_TALKER
        return bool(is_quieter or levels.mean() > before.max() + _NEW_TALKER)


def _concatenate(runs: list[Evidence]) -> Evidence:
    return Evidence(*map(torch.cat, zip(*runs, strict=True)))
