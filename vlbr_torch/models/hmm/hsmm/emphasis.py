"""The hierarchical emphasis model of Meng et al. (2012), over the trees of an HSMM voice."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.models.hmm.hsmm.voice import STATES, HsmmVoice
from vlbr_torch.phonetics.script import Script
from vlbr_torch.prosody.emphasis.changes import Emphasis
from vlbr_torch.prosody.emphasis.table import TYPES, Category, categorize, phone_types, select

#: The streams that emphasis changes, and how many values a leaf of each holds.
STREAMS = {"log_f0": 1, "duration": STATES}

_LARGEST = 1e4


class EmphasisModel(ABC):
    """Predicts the means of a phone's states, given its context and its emphasis category."""

    @abstractmethod
    def means(
        self, labels: Sequence[str], categories: Tensor, types: Tensor
    ) -> Mapping[str, Tensor]:
        """For each of the `STREAMS`, ``(N, STATES)`` ln F0 or frames for ``N`` phones."""

    def emphasis(self, script: Script, labels: Sequence[str]) -> Emphasis:
        """How the marked words make each phone differ from the same script with none."""
        categories, types = categorize(script), phone_types(script.phones).clamp_min(0)
        marked = self.means(labels, categories, types)
        plain = self.means(labels, torch.full_like(categories, Category.ELSEWHERE), types)
        longer, usual = (means["duration"].sum(1).clamp_min(1) for means in (marked, plain))
        return Emphasis(categories, (longer / usual).log(), marked["log_f0"] - plain["log_f0"])


@dataclass(frozen=True)
class SubNodes:
    """One stream's emphasis sub-nodes: one for each category under each of ``L`` leaves.

    Attributes:
        mean: ``(L, categories, D)`` the adapted means.
        typical: ``(L, categories)`` their `typical_values`, 0 for a sub-node that has no data.
        table: ``(types, categories)`` the corpus's mean F0 in Hz, or duration in ms.
    """

    mean: Tensor
    typical: Tensor
    table: Tensor

    def at(self, leaves: Tensor, categories: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        """The selected means ``(N, trees, D)`` for ``leaves (N, trees)``, and their factors."""
        flat = leaves.flatten()
        categories, types = (x.repeat_interleave(leaves.shape[1]) for x in (categories, types))
        chosen, factor = select(self.table[types, categories], self.typical[flat], categories)
        return self.mean[flat, chosen].unflatten(0, leaves.shape), factor.view(*leaves.shape, 1)


@dataclass(frozen=True)
class HierarchicalModel(EmphasisModel):
    """The voice's own trees, which know nothing of emphasis, with sub-nodes under their leaves."""

    voice: HsmmVoice
    streams: Mapping[str, SubNodes]

    def means(self, labels: Sequence[str], categories: Tensor, types: Tensor) -> dict[str, Tensor]:
        """Those of the cheapest sub-nodes, times their compensation factors (equation 3)."""
        leaves = self.voice.leaves(labels)
        (log_f0, raised), (duration, stretched) = (
            self.streams[name].at(leaves[name], categories, types) for name in STREAMS
        )
        return {
            "log_f0": (log_f0 + raised.log()).flatten(1),
            "duration": (duration * stretched).flatten(1),
        }

    def to_part(self) -> Part:
        """The stored form, without the voice."""
        tensors = {
            f"{name}.{field}": tensor.half()
            for name, nodes in self.streams.items()
            for field, tensor in vars(nodes).items()
        }
        return Part({"kind": "emphasis"}, tensors)

    @classmethod
    def from_part(cls, part: Part, voice: HsmmVoice) -> "HierarchicalModel":
        """Undo `to_part`, given the voice that the model was trained on."""
        part.options("emphasis")
        streams = {}
        for name, size in STREAMS.items():
            mean, typical, table = tensors = [
                part.tensors.get(f"{name}.{field}", torch.zeros(0)).float()
                for field in ("mean", "typical", "table")
            ]
            nodes = (voice.streams[name].forest.leaves, len(Category))
            if not (
                [x.shape for x in tensors] == [(*nodes, size), nodes, (len(TYPES), len(Category))]
                and all((x.abs() < _LARGEST).all() for x in tensors)
                and (table > 0).all()
                and (typical > 0).any(1).all()
            ):
                raise VlbrError("the emphasis model is damaged, or belongs to another voice")
            streams[name] = SubNodes(mean, typical, table)
        return cls(voice, streams)
