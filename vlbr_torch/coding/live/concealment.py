"""Filling a gap from the sounds at its edges. No phone is guessed, so no word is made up."""

from dataclasses import replace

import torch

from vlbr_torch.audio.bands import DB
from vlbr_torch.audio.features import Features
from vlbr_torch.interfaces import PieceSynthesizer
from vlbr_torch.message import Knots, Message
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.prosody.pitch.contour import as_knots

#: The phone at each edge reaches this many samples into a gap, and fades by so many dB on its way.
_REACH, _FADE = 2560, 24.0


def bridge(before: Message, samples: int, after: Message) -> Message:
    """A chunk of ``samples``: the last phone before it, a pause, and the first phone after it.

    The pitch runs straight from edge to edge, and each phone keeps its edge's detail and labels.
    """
    hop, sizes = after.hop, after.sizes
    frames, rows = samples // hop, samples // sizes.detail_hop
    reach, reach_rows = min(_REACH // hop, frames // 2), min(_REACH // sizes.detail_hop, rows // 2)
    runs: list[tuple[int, int, tuple[tuple[int, int], ...]]] = []
    for phone, length, labels in (
        (before.phones[-1], reach, before.syllables[-1:]),
        (PAUSE, frames - 2 * reach, ()),
        (after.phones[0], reach, after.syllables[:1]),
    ):
        if runs and runs[-1][0] == phone:
            runs[-1] = (phone, runs[-1][1] + length, runs[-1][2])
        elif length:
            runs.append((phone, length, labels * sizes.phone_set.is_vowel(phone)))
    phones, durations, labelled = zip(*runs, strict=True)

    resolution, (end, *_) = as_knots(after)
    start = as_knots(before, resolution).values[-1]
    count = samples // sizes.pitch_resolutions[resolution].spacing
    knots = Knots(
        resolution, tuple(round(start + (end - start) * at / count) for at in range(count + 1))
    )
    left, right = before.detail[-1:] or ((),), after.detail[:1] or ((),)
    detail = left * reach_rows + ((),) * (rows - 2 * reach_rows) + right * reach_rows
    syllables = tuple(pair for labels in labelled for pair in labels)
    return Message(
        samples, hop, phones, durations, knots, (), syllables, (), before.voices, detail, sizes
    )


class Concealer(PieceSynthesizer):
    """Gives a synthesiser that cannot conceal a `bridge` for each gap, and fades what it makes."""

    conceals = True

    def __init__(self, synthesizer: PieceSynthesizer) -> None:
        self._synthesizer = synthesizer
        self._before: Message | None = None
        self._lost = self._given = self._made = 0  # samples
        self._gaps: list[tuple[int, int]] = []

    def lose(self, samples: int) -> list[Features]:
        self._lost += samples
        return []

    def push(self, chunk: Message) -> list[Features]:
        made = []
        if self._lost and self._before:
            self._gaps.append((self._given, self._given + self._lost))
            made = self._synthesizer.push(bridge(self._before, self._lost, chunk))
        self._before, self._given, self._lost = chunk, self._given + self._lost + chunk.samples, 0
        return list(map(self._faded, made + self._synthesizer.push(chunk)))

    def flush(self) -> list[Features]:
        return list(map(self._faded, self._synthesizer.flush()))

    def _faded(self, features: Features) -> Features:
        times = self._made + torch.arange(len(features.f0)) * features.hop
        self._gaps = [gap for gap in self._gaps if gap[1] > self._made]
        self._made += len(times) * features.hop
        if not self._gaps:
            return features
        inside = torch.stack([(times - start).minimum(end - times) for start, end in self._gaps])
        fade = inside.amax(0).clamp(0, _REACH) / _REACH * (_FADE / DB)
        mcep = features.mcep.clone()
        mcep[:, 0] -= fade.to(mcep)
        return replace(features, mcep=mcep)
