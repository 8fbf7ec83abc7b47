"""SOAP (Vyas et al. 2024), one-sided: Adam in the eigenbasis of each matrix's inputs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

_BETAS = (0.9, 0.98)
_WIDEST = 1100  # inputs; a wider matrix gets plain Adam
#: Steps between samples of the covariance, and between new bases. Both are shorter at first.
_SAMPLING, _REFRESH, _EARLY = 4, 40, (1, 4, 10, 20)
_COVARIANCE_DECAY = 0.93


class Soap(torch.optim.Optimizer):
    """Unlike Muon, it spreads the cubic work over many steps, which suits small batches.

    Anything but a matrix gets Adam without weight decay. With ``bfloat16``, gradients and updates
    are rotated in that type, which repays the conversions on a CPU.
    """

    def __init__(
        self, params: ParamsT, lr: float, weight_decay: float, bfloat16: bool = False
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})
        self._bfloat16 = bfloat16

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update every parameter that has a gradient."""
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            if weights := [weight for weight in group["params"] if weight.grad is not None]:
                self._update(weights, group["lr"], group["weight_decay"])
        return loss

    @torch.no_grad()
    def _update(self, weights: list[Tensor], lr: float, weight_decay: float) -> None:
        """Each ``_foreach`` call serves all the weights in a few of a GPU's launches."""
        gradients = [self._rotated_gradient(weight) for weight in weights]
        states = [self.state[weight] for weight in weights]
        means, squares = [state["mean"] for state in states], [state["square"] for state in states]
        first, second = _BETAS
        torch._foreach_lerp_(means, gradients, 1 - first)
        torch._foreach_mul_(squares, second)
        torch._foreach_addcmul_(squares, gradients, gradients, 1 - second)
        deviations = torch._foreach_sqrt(squares)
        torch._foreach_add_(deviations, 1e-9)
        updates = [
            self._times(update, state["basis"].T) if "basis" in state else update
            for update, state in zip(torch._foreach_div(means, deviations), states, strict=True)
        ]
        counts = [state["count"] for state in states]
        sizes = [lr * (1 - second**count) ** 0.5 / (1 - first**count) for count in counts]
        torch._foreach_mul_(updates, sizes)
        torch._foreach_mul_(weights, [1 - lr * weight_decay * (x.dim() == 2) for x in weights])
        torch._foreach_sub_(weights, updates)

    def _rotated_gradient(self, weight: Tensor) -> Tensor:
        """The gradient in the weight's basis, which is brought up to date first."""
        state, gradient = self.state[weight], weight.grad
        assert gradient is not None
        if not state:
            state |= {"count": 0, "mean": torch.zeros_like(weight)}
            state["square"] = torch.zeros_like(weight)
            if weight.dim() == 2 and (inputs := weight.shape[1]) <= _WIDEST:
                state["covariance"] = weight.new_zeros(inputs, inputs)
                state["basis"] = state["covariance"].clone().fill_diagonal_(1)
        state["count"] = count = state["count"] + 1
        if "basis" not in state:
            return gradient
        if count <= _EARLY[2] or count % _SAMPLING == 0:
            state["covariance"].addmm_(gradient.T, gradient, beta=_COVARIANCE_DECAY)
        if count in _EARLY or count % _REFRESH == 0:
            _refresh(state)
        return self._times(gradient, state["basis"])

    def _times(self, x: Tensor, basis: Tensor) -> Tensor:
        return (x.bfloat16() @ basis.bfloat16()).to(x.dtype) if self._bfloat16 else x @ basis


def _refresh(state: dict[str, Any]) -> None:
    """Find a new basis, and carry both moments over to it."""
    # In float32, cuSOLVER can fail on the covariances of the first steps, whose rank is low.
    covariance = state["covariance"].double()
    covariance = covariance / (covariance.trace() + 1e-30)
    covariance.diagonal().add_(1e-7)
    basis = torch.linalg.eigh(covariance).eigenvectors.to(state["basis"].dtype).contiguous()
    change = state["basis"].T @ basis
    state |= {"mean": state["mean"] @ change, "square": state["square"] @ change.square()}
    state["basis"] = basis
