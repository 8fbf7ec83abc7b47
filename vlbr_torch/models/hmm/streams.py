"""One stream of a voice: its decision trees and the Gaussians at their leaves."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from vlbr_torch.errors import VlbrError
from vlbr_torch.models.hmm.gaussians import Gaussians
from vlbr_torch.phonetics.trees import Forest

#: Far beyond any real mean or deviation, and small enough for generation to stay finite.
_LARGEST = 1e4


class Stream(nn.Module):
    """A tree for each state, or a single one for durations, over ``L`` leaves in all.

    The trees stay on the CPU: each level of a descent would wait for another device.
    """

    mean: Tensor
    variance: Tensor
    weight: Tensor

    def __init__(self, forest: Forest, gaussians: Gaussians) -> None:
        super().__init__()
        self.forest = forest
        for name, tensor in vars(gaussians).items():
            self.register_buffer(name, tensor.clone())

    @property
    def gaussians(self) -> Gaussians:
        """The ``(L,)`` leaves."""
        return Gaussians(self.mean, self.variance, self.weight)

    def update(self, gaussians: Gaussians) -> None:
        """Put other Gaussians at the same leaves."""
        self.mean, self.variance, self.weight = gaussians.mean, gaussians.variance, gaussians.weight

    def to_tensors(self, prefix: str) -> dict[str, Tensor]:
        """Named tensors in half precision, whose range holds deviations but not variances."""
        values = {"mean": self.mean, "deviation": self.variance.sqrt(), "weight": self.weight}
        halves = {f"{prefix}.{name}": tensor.half() for name, tensor in values.items()}
        return self.forest.to_tensors(prefix) | halves

    @classmethod
    def from_tensors(
        cls, tensors: Mapping[str, Tensor], prefix: str, questions: int, trees: int, size: int
    ) -> "Stream":
        """Undo `to_tensors`, expecting that many questions, trees and dimensions."""
        forest = Forest.from_tensors(tensors, prefix, questions)
        mean, deviation, weight = (
            tensors.get(f"{prefix}.{name}", torch.zeros(0)).float()
            for name in ("mean", "deviation", "weight")
        )
        if not (
            len(forest.roots) == trees
            and mean.shape == deviation.shape == (forest.leaves, size)
            and weight.shape == (forest.leaves,)
            and (mean.abs() < _LARGEST).all()
            and ((deviation > 1e-8) & (deviation < _LARGEST)).all()
            and ((weight >= 0) & (weight <= 1)).all()
        ):
            raise VlbrError(f"the {prefix} stream of the voice is damaged")
        return cls(forest, Gaussians(mean, deviation.square(), weight))
