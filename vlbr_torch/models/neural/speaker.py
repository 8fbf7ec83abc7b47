"""The speaker layer: a voice's level and vector, and when they change."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.bands import DB, loudness
from vlbr_torch.message import Voice
from vlbr_torch.models.neural.conditions import (
    FRAMES_PER_LATENT,
    PHONES_PER_LATENT,
    level_of,
    quantize_level,
)
from vlbr_torch.models.neural.network import group_frames
from vlbr_torch.phonetics.phones import PAUSE

_SHORTEST_PAUSE, _LONGEST_PHRASE = 4, 60  # rows
_ENOUGH_ROWS = 100  # of speech; more does not make a voice more certain
_LEVEL_WEIGHT, _PITCH_WEIGHT = 3.0, 1 / 200
_LIVE_MEMORY = 100  # rows of speech
_LIMIT = 3  # of a voice's values, and of the detail codes
#: Where nobody speaks, the level is set this far above the quietest row, as speech would be.
_ABOVE_BACKGROUND = 25 / DB
_SILENCE = -105 / DB
#: A pause gets its own level if it lies this far below the voice for so many rows. The voice keeps
#: a few rows at each end.
_QUIET_PAUSE, _LONG_PAUSE, _FADING_ROWS = 45 / DB, 25, 3
#: In a call, so many rows of speech that all lie this far from the voice's level are a new talker.
_NEW_TALKER_ROWS, _NEW_TALKER = 4, 18 / DB


class Evidence(NamedTuple):
    """What R rows tell about the speaker: ``traits`` is ``(R, voice_size)``, the rest ``(R,)``."""

    traits: Tensor
    levels: Tensor
    cents: Tensor
    speech: Tensor

    def rows(self, index: slice | Tensor) -> "Evidence":
        """Some of the rows."""
        return Evidence(*(values[index] for values in self))

    def voice(self, start: int, personal: bool) -> Voice:
        """The quantised voice of all the rows; without a vector for a personal model."""
        level, vector = pool_voice(self.traits, self.levels, self.speech)
        values = () if personal else tuple(vector.round().long().tolist())
        return Voice(start, int(quantize_level(level)), values)


def find_voices(evidence: Evidence, personal: bool, change: float) -> tuple[Voice, ...]:
    """Cut at every pause, then merge neighbours, the most alike first, while they stay alike.

    They merge below the cost ``change``, at which held-out speech should show almost every change
    of speaker, and none within an utterance.
    """
    edges = _phrase_edges(evidence.speech.tolist())
    scalars = torch.stack([evidence.levels * _LEVEL_WEIGHT, evidence.cents * _PITCH_WEIGHT], 1)
    columns = torch.cat(
        [torch.ones_like(scalars[:, :1]), scalars, evidence.traits * (not personal)], 1
    )
    running = torch.nn.functional.pad((columns * evidence.speech[:, None]).cumsum(0), (0, 0, 1, 0))
    while len(edges) > 2:
        sums = running[edges].diff(dim=0)
        means = sums[:, 1:] / sums[:, :1].clamp_min(1e-3)
        doubt = 1 / sums[:, 0].clamp(1e-3, _ENOUGH_ROWS)
        cost, index = (means.diff(dim=0).square().sum(1) / (doubt[1:] + doubt[:-1])).min(0)
        if cost > change:
            break
        del edges[int(index) + 1]
    voices = []
    for first, end in pairwise(edges):
        rows = evidence.rows(slice(first, end))
        voices += _with_quiet_pauses(rows.voice(first, personal), rows)
    return tuple(voices)


def _with_quiet_pauses(voice: Voice, evidence: Evidence) -> list[Voice]:
    """A voice, interrupted by a lower level in each long pause that is far below it.

    The generator fills a pause with a background that follows the level, which would hum there.
    """
    quiet = (evidence.speech == 0) & (evidence.levels < level_of(voice.level) - _QUIET_PAUSE)
    flags, lengths = quiet.unique_consecutive(return_counts=True)
    voices, ends = [voice], lengths.cumsum(0)
    for is_quiet, first, end in zip(flags, ends - lengths, ends, strict=True):
        if not is_quiet or end - first < _LONG_PAUSE:
            continue
        start = int(first) + _FADING_ROWS if first else 0
        pause = evidence.rows(slice(start, int(end))).voice(voice.start + start, personal=True)
        voices = [*voices, pause] if first else [pause]
        if end < len(quiet):
            voices.append(voice._replace(start=voice.start + int(end) - _FADING_ROWS))
    return voices


class VoiceTracker:
    """The voice of the last few seconds of speech."""

    def __init__(self, personal: bool) -> None:
        self._personal = personal
        self._memory: list[Evidence] = []

    def update(self, coded: Evidence, ahead: Evidence) -> Voice:
        """The voice for the rows now ``coded``. Those ``ahead`` count too, but will come again."""
        if self._is_new_talker(_concatenate([coded, ahead])):
            self._memory = []
        known = _concatenate([*self._memory, coded])
        self._memory = [known.rows(known.speech > 0).rows(slice(-_LIVE_MEMORY, None))]
        voice = _concatenate([known, ahead]).voice(0, self._personal)
        # Digital silence stays silent, whoever spoke before it.
        return voice if coded.voice(0, True).level else voice._replace(level=0)

    def _is_new_talker(self, latest: Evidence) -> bool:
        levels = latest.levels[latest.speech == 1]
        if not self._memory or len(levels) < _NEW_TALKER_ROWS or not len(self._memory[0].levels):
            return False
        before = self._memory[0].levels
        is_quieter = levels.max() < before.mean() - _NEW_TALKER
        return bool(is_quieter or levels.mean() > before.max() + _NEW_TALKER)


def _concatenate(pieces: list[Evidence]) -> Evidence:
    return Evidence(*map(torch.cat, zip(*pieces, strict=True)))


def _phrase_edges(speech: list[float]) -> list[int]:
    """Rows where the voice may change: just before speech resumes, and in long phrases."""
    edges, quiet = [0], 0
    for row, share in enumerate(speech):
        if share and (quiet >= _SHORTEST_PAUSE or row - edges[-1] > _LONGEST_PHRASE):
            edges.append(row - min(quiet, 2))
        quiet = 0 if share else quiet + 1
    return [*edges, len(speech)]


def speech_rows(phones: Tensor) -> Tensor:
    """``(B, R)``: the share of each row that is not a pause, for ``(B, 2R, phones)``."""
    return 1 - group_frames(phones[..., PAUSE, None], PHONES_PER_LATENT).mean(2)


def row_levels(bands: Tensor) -> Tensor:
    """``(B, R)`` mean log amplitude of each row of ``(B, 4R, 40)``."""
    return group_frames(loudness(bands)[..., None], FRAMES_PER_LATENT).mean(2)


def pool_voice(traits: Tensor, levels: Tensor, speech: Tensor) -> tuple[Tensor, Tensor]:
    """The level ``(...)`` and unrounded vector ``(..., voice_size)`` of a run of rows.

    ``traits`` is ``(..., R, voice_size)``; ``levels`` and the weights ``speech`` are ``(..., R)``.
    """
    speech = speech * (levels > _SILENCE)
    total = speech.sum(-1)
    vector = (traits * speech[..., None]).sum(-2) / (total[..., None] + 1)
    background = levels.amin(-1)
    background = torch.where(background > _SILENCE, background + _ABOVE_BACKGROUND, background)
    level = (levels * speech).sum(-1) / total.clamp_min(1e-6)
    return torch.where(total > 0, level, background), bound(vector)


def bound(values: Tensor) -> Tensor:
    """Squash values so that they round to within ``±_LIMIT``."""
    return (_LIMIT + 0.49) * (values / (_LIMIT + 0.49)).tanh()
