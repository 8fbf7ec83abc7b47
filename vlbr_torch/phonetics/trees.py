"""Binary decision trees that tie contexts to leaves. `training.clustering` grows them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from vlbr_torch.errors import VlbrError


@dataclass(frozen=True)
class Forest:
    """One or more trees whose leaves are numbered together, from 0.

    A link is a row of ``nodes`` if it is at least 0, and leaf ``~link`` otherwise. A node's
    children come after it.

    Attributes:
        nodes: ``(N, 3)`` each node's question, its link for no, and its link for yes.
        roots: ``(R,)`` the link to each tree.
    """

    nodes: Tensor
    roots: Tensor

    @property
    def leaves(self) -> int:
        """How many leaves all the trees have."""
        return len(self.nodes) + len(self.roots)

    def lookup(self, answers: Tensor, tree: Tensor | int = 0) -> Tensor:
        """The leaf ``(C,)`` that each row of boolean ``answers (C, Q)`` reaches in its ``tree``."""
        start = self.roots[tree].expand(len(answers))
        return self._descend(answers, start[:, None])[:, 0]

    def lookup_all(self, answers: Tensor) -> Tensor:
        """The leaves ``(C, R)`` that boolean ``answers (C, Q)`` reach in every tree."""
        return self._descend(answers, self.roots.expand(len(answers), -1))

    def _descend(self, answers: Tensor, links: Tensor) -> Tensor:
        while (inner := links >= 0).any():
            rows = links.clamp(min=0)
            yes = answers.gather(1, self.nodes[rows, 0])
            links = torch.where(inner, self.nodes[rows, 1 + yes.long()], links)
        return ~links

    @classmethod
    def join(cls, forests: Sequence["Forest"]) -> "Forest":
        """All the trees of ``forests``; the leaves of each follow those of the one before."""
        nodes, roots, rows, leaves = [], [], 0, 0
        for forest in forests:
            links = torch.cat([forest.roots, forest.nodes[:, 1:].flatten()])
            links = torch.where(links >= 0, links + rows, links - leaves)
            count = len(forest.roots)
            roots.append(links[:count])
            nodes.append(torch.cat([forest.nodes[:, :1], links[count:].view(-1, 2)], dim=1))
            rows += len(forest.nodes)
            leaves += forest.leaves
        return cls(torch.cat(nodes), torch.cat(roots))

    def to_tensors(self, prefix: str) -> dict[str, Tensor]:
        """Named tensors for a stored part."""
        return {f"{prefix}.nodes": self.nodes.int(), f"{prefix}.roots": self.roots.int()}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], prefix: str, questions: int) -> "Forest":
        """Undo `to_tensors`, refusing anything but trees over that many questions."""
        nodes, roots = tensors.get(f"{prefix}.nodes"), tensors.get(f"{prefix}.roots")
        if nodes is None or roots is None or nodes.shape[1:] != (3,) or roots.ndim != 1:
            raise VlbrError(f"the decision trees '{prefix}' are missing or misshapen")
        forest = cls(nodes.long(), roots.long())
        asked, children = forest.nodes[:, 0], forest.nodes[:, 1:]
        links = torch.cat([forest.roots, children.flatten()]).sort().values
        if not (
            torch.equal(links, torch.arange(-forest.leaves, len(nodes), device=links.device))
            and ((children < 0) | (children > torch.arange(len(nodes))[:, None])).all()
            and ((asked >= 0) & (asked < questions)).all()
        ):
            raise VlbrError(f"the decision trees '{prefix}' are damaged")
        return forest
