"""A training step's forward and backward passes as one CUDA graph.

The networks are small, so a GPU finishes each kernel sooner than Python can launch the next. A
graph records those launches once, and replays them all in one call.
"""

from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from vlbr_torch.errors import VlbrError
from vlbr_torch.training.data.batch import Batch
from vlbr_torch.training.neural.module import TrainingModule, trainable_weights


class CudaGraph(pl.Callback):
    """Has each `TrainingModule` replay its losses, which are recorded again in each ``phase``.

    A replay runs no Python. So within a phase the losses must keep their shapes and their
    branches, and must neither read from the device nor copy to it.
    """

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not isinstance(module, TrainingModule):
            return
        if module.device.type != "cuda":
            raise VlbrError("callbacks=cuda_graph needs trainer=gpu; choose callbacks=none")
        recordings: dict[int, _Recording] = {}

        def replayed_losses(batch: Batch) -> dict[str, Tensor]:
            if module.phase() not in recordings:
                recordings.clear()
                recordings[module.phase()] = _Recording(module, batch)
            return recordings[module.phase()].replay(batch)

        module.training_losses = replayed_losses

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if isinstance(module, TrainingModule):
            module.training_losses = module.losses


class _Recording:
    """A graph, and the tensors at fixed addresses that it reads and writes."""

    def __init__(self, module: TrainingModule, batch: Batch) -> None:
        self._batch = {key: values.clone() for key, values in batch.items()}
        self._graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(module.device)

        # A first run compiles kernels, plans transforms and uploads constants, which no graph may.
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            both_passes(module, self._batch)
        # In any other mode, the loader's thread would spoil the recording by pinning memory.
        with torch.cuda.graph(self._graph, stream=stream, capture_error_mode="thread_local"):
            self._terms, self._gradients = both_passes(module, self._batch)

    def replay(self, batch: Batch) -> dict[str, Tensor]:
        """The module's losses for this batch. ``loss`` has a gradient, like the module's own."""
        for key, values in batch.items():
            self._batch[key].copy_(values)
        self._graph.replay()
        terms = {name: term.clone() for name, term in self._terms.items()}
        weights, gradients = zip(*self._gradients.items(), strict=True)
        return terms | {"loss": _WithGradients.apply(terms["loss"], gradients, *weights)}


def both_passes(
    module: TrainingModule, batch: Batch
) -> tuple[dict[str, Tensor], dict[nn.Parameter, Tensor]]:
    """The module's losses, and the gradient of each weight that they use."""
    # New leaves on the same memory, since DDP ties the weights' own to another stream.
    leaves = {weight: weight.detach().requires_grad_() for weight in trainable_weights(module)}
    losses = _Losses(module)
    # Each place is named once. With `tie_weights`, a shared layer would not get its weights back.
    by_name = {
        name: leaves[weight]
        for prefix, layer in losses.named_modules()
        for name, weight in layer.named_parameters(prefix, recurse=False, remove_duplicate=False)
        if weight in leaves
    }
    terms = torch.func.functional_call(losses, by_name, (batch,), tie_weights=False)
    with torch.autocast(module.device.type, enabled=False):
        found = torch.autograd.grad(terms["loss"], list(leaves.values()), allow_unused=True)
    gradients = {weight: x for weight, x in zip(leaves, found, strict=True) if x is not None}
    return {name: term.detach() for name, term in terms.items()}, gradients


class _Losses(nn.Module):
    """A module's losses as a ``forward``, which ``functional_call`` needs."""

    def __init__(self, module: TrainingModule) -> None:
        super().__init__()
        self.module = module

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        return self.module.losses(batch)


class _WithGradients(torch.autograd.Function):
    """A loss whose gradients are known already, so that Lightning's backward pass finds them."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, gradients: Sequence[Tensor], *weights: Tensor) -> Tensor:
        ctx.gradients = gradients
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *torch._foreach_mul(ctx.gradients, factor)
