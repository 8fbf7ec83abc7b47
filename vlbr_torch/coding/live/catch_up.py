"""Making up for lost time by leaving out frames, which shortens speech and keeps its pitch."""

from itertools import accumulate

import torch

from vlbr_torch.audio.features import Features
from vlbr_torch.message import Message
from vlbr_torch.phonetics.phones import PAUSE

#: Samples of a pause that stay, at its start and at its end.
_KEPT_FIRST, _KEPT_LAST = 1280, 640
#: While more samples than this are to be made up, speech too loses one frame in so many.
_FAR_BEHIND, _ONE_IN = 8000, 5


class CatchUp:
    """Shortens one transmission's pauses, and if need be its speech."""

    def __init__(self) -> None:
        self._pauses: list[tuple[int, int]] = []
        self._given = self._made = 0  # samples

    def note(self, lost: int, chunk: Message) -> None:
        """Learn where the pauses are. What was ``lost`` before the chunk counts as one."""
        lengths = [lost, *(frames * chunk.hop for frames in chunk.durations)]
        starts = accumulate(lengths, initial=self._given)
        for phone, start, length in zip((PAUSE, *chunk.phones), starts, lengths, strict=False):
            if phone == PAUSE and length:
                joined = self._pauses and self._pauses[-1][1] == start
                self._pauses.append((self._pauses.pop()[0] if joined else start, start + length))
        self._given += lost + chunk.samples

    def shorten(self, features: Features, behind: int) -> Features:
        """These next frames, less those that can go to make up at most ``behind`` samples."""
        hop, kept = features.hop, []
        for frame in range(len(features.f0)):
            time = self._made + frame * hop
            paused = any(a + _KEPT_FIRST <= time < b - _KEPT_LAST for a, b in self._pauses)
            hurried = behind > _FAR_BEHIND and time // hop % _ONE_IN == _ONE_IN - 1
            if behind >= hop and (paused or hurried):
                behind -= hop
            else:
                kept.append(frame)
        self._made += len(features.f0) * hop
        self._pauses = [pause for pause in self._pauses if pause[1] >= self._made]
        return (
            features
            if len(kept) == len(features.f0)
            else features.select(torch.tensor(kept, dtype=torch.long))
        )
