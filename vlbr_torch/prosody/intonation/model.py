"""Intonation from text, modelled by frame, syllable, word or accent group.

This is Anumanchipalli et al. (2013). Every unit but the frame is one Tilt event.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.prosody.intonation import descriptors
from vlbr_torch.prosody.intonation.cart import RegressionTree
from vlbr_torch.prosody.intonation.descriptors import Description
from vlbr_torch.prosody.intonation.grammar import Grammar
from vlbr_torch.prosody.pitch import tilt
from vlbr_torch.prosody.pitch.accent_groups import groups_from_ends
from vlbr_torch.prosody.smoothing import moving_average

EVENT_UNITS = ("syllable", "word", "accent-group")
UNITS = ("frame", *EVENT_UNITS)

#: The numbers of features and of outputs of each tree.
_SIZES = {
    "boundary": (descriptors.BOUNDARY_COLUMNS, 1),
    "frame": (descriptors.FRAME_COLUMNS, 1),
    **dict.fromkeys(EVENT_UNITS, (descriptors.GROUP_COLUMNS, 4)),
}
_MOST_SYMBOLS = 64


@dataclass(frozen=True)
class IntonationModel:
    """One speaker's intonation.

    Attributes:
        grammar: Parses the tagged syllables of a phrase.
        trees: ``"boundary"`` gives the probability that an accent group ends with a syllable.
            ``"frame"`` predicts ln F0, and the other `UNITS` an `event_vector`.
    """

    grammar: Grammar
    trees: Mapping[str, RegressionTree]

    def contour(self, description: Description, unit: str) -> Tensor:
        """The continuous ``(T,)`` contour in Hz that one of the `UNITS` predicts."""
        if unit == "frame":
            log_f0 = self.trees[unit](description.frames())[:, 0]
            return moving_average(log_f0, descriptors.HOP).exp()
        groups = (
            self.accent_groups(description)
            if unit == "accent-group"
            else text_groups(description, unit)
        )
        return self.contour_over(description, unit, groups)

    def contour_over(self, description: Description, unit: str, groups: Sequence[range]) -> Tensor:
        """The same with the groups of syllables given, as the paper's oracle has them."""
        vectors = self.trees[unit](description.groups(groups)).tolist()
        return description.timing.render(groups, [_event(*vector) for vector in vectors])

    def accent_groups(self, description: Description) -> list[range]:
        """The groups of syllables that the speaker would be likeliest to make."""
        likely = self.trees["boundary"](description.boundaries(self.grammar))[:, 0] >= 0.5
        return groups_from_ends((likely | torch.tensor(description.timing.phrase_ends)).tolist())

    def to_part(self) -> Part:
        """The stored form."""
        tensors = {name: rules.float() for name, rules in vars(self.grammar).items()}
        for name, tree in self.trees.items():
            tensors |= tree.to_tensors(name)
        return Part({"kind": "intonation"}, tensors)

    @classmethod
    def from_part(cls, part: Part) -> "IntonationModel":
        """Undo `to_part`."""
        part.options("intonation")
        branch, emit = (part.tensors.get(name, torch.zeros(0)) for name in ("branch", "emit"))
        if not (
            emit.shape[1:] == (descriptors.TAGS,)
            and 0 < len(emit) <= _MOST_SYMBOLS
            and branch.shape == (len(emit),) * 3
            and all(((rules > 0) & (rules <= 1)).all() for rules in (branch, emit))
        ):
            raise VlbrError("the grammar of the intonation model is damaged")
        trees = {
            name: RegressionTree.from_tensors(part.tensors, name, *sizes)
            for name, sizes in _SIZES.items()
        }
        return cls(Grammar(branch, emit), trees)


def text_groups(description: Description, unit: str) -> list[range]:
    """The syllables of each ``"syllable"`` or of each ``"word"``."""
    if unit == "word":
        return [word.syllables for word in description.script.words if word.syllables]
    return groups_from_ends([True] * len(description.tags))


def event_vector(event: tilt.Event) -> list[float]:
    """An event as mean level, amplitude, rise minus fall, and peak: terms that average well."""
    level = event.start + _mean_height(event)
    return [level, event.amplitude, event.amplitude * event.tilt, event.peak]


def _event(level: float, amplitude: float, net_rise: float, peak: float) -> tilt.Event:
    event = tilt.Event(0.0, amplitude, net_rise / max(amplitude, 1e-6), peak)
    return event._replace(start=level - _mean_height(event))


def _mean_height(event: tilt.Event) -> float:
    """How far above its start an event lies on average."""
    rise, fall = (event.amplitude * (1 + sign * event.tilt) / 2 for sign in (1, -1))
    return rise * (1 - event.peak / 2) - fall * (1 - event.peak) / 2
