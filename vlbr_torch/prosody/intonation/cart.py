"""Regression trees over numeric features, held as tensors.

`training.prosody.intonation.grow_regression_tree` grows them.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.trees import Forest

_LARGEST_VALUE = 100.0


@dataclass(frozen=True)
class RegressionTree:
    """One tree, whose question ``q`` is whether feature ``columns[q]`` exceeds ``thresholds[q]``.

    Attributes:
        forest: The tree's shape.
        columns: ``(Q,)``
        thresholds: ``(Q,)``
        values: ``(leaves, D)`` what each leaf predicts.
    """

    forest: Forest
    columns: Tensor
    thresholds: Tensor
    values: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        """Predictions ``(N, D)`` for ``features (N, F)``."""
        return self.values[self.forest.lookup(features[:, self.columns] > self.thresholds)]

    def to_tensors(self, prefix: str) -> dict[str, Tensor]:
        """Named tensors for a stored part."""
        return self.forest.to_tensors(prefix) | {
            f"{prefix}.columns": self.columns.int(),
            f"{prefix}.thresholds": self.thresholds,
            f"{prefix}.values": self.values,
        }

    @classmethod
    def from_tensors(
        cls, tensors: Mapping[str, Tensor], prefix: str, features: int, outputs: int
    ) -> "RegressionTree":
        """Undo `to_tensors`, refusing a tree with other numbers of features or outputs."""
        columns, thresholds, values = (
            tensors.get(f"{prefix}.{name}", torch.zeros(0))
            for name in ("columns", "thresholds", "values")
        )
        forest = Forest.from_tensors(tensors, prefix, columns.numel())
        if not (
            len(forest.roots) == 1
            and columns.shape == thresholds.shape == (columns.numel(),)
            and ((columns >= 0) & (columns < features)).all()
            and values.shape == (forest.leaves, outputs)
            and (values.abs() < _LARGEST_VALUE).all()
        ):
            raise VlbrError(f"the regression tree '{prefix}' is damaged")
        return cls(forest, columns.long(), thresholds.float(), values.float())
