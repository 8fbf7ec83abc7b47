"""Operators that PyTorch knows by name, so that its compiler and transforms need not look inside.

``torch.library.custom_op`` would do most of this, but it imports the compiler at the first call,
which takes seconds. It also fails under ``torch.func.grad``, and gives ``jvp`` a silent zero.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec, cast

import torch
from torch import Tensor

P = ParamSpec("P")
Tensors = tuple[Tensor, ...]

_LIBRARY = torch.library.Library("vlbr", "DEF")

#: The function behind each operator.
IMPLEMENTATIONS: dict[str, Callable[..., Any]] = {}


def register(
    schema: str,
    empty_results: Callable[..., Tensors],
    backward: Callable[..., tuple[Tensor | None, ...]] | None = None,
    keep: Callable[..., Tensors] = lambda *results: (),
) -> Callable[[Callable[P, Tensors]], Callable[P, Tensors]]:
    """Make a function the operator ``torch.ops.vlbr.NAME``, and give back a call of that operator.

    The function sees plain tensors and no autograd. Its arguments go by position. Each tensor that
    it takes or returns has the batch as its first axis, and it returns a tuple of new tensors.

    Args:
        schema: ``NAME(arguments) -> (results)`` in PyTorch's notation.
        empty_results: Takes the same arguments, and allocates the results.
        backward: Takes the arguments, the kept tensors, which arguments need a gradient, and then
            each result's gradient or None. It returns the gradients of the leading arguments.
        keep: Takes the results, and returns the tensors that ``backward`` needs.
    """
    name = _LIBRARY.define(schema)
    operator = getattr(torch.ops.vlbr, name).default

    def call(*arguments: Any) -> Tensors:
        # `torch.func` takes a Function only from outside the dispatcher, and a graph the operator.
        run = operator if torch.compiler.is_compiling() else Differentiable.apply
        return _as_tuple(run(*arguments))

    class Differentiable(torch.autograd.Function):
        @staticmethod
        def forward(*arguments: Any) -> Any:
            with torch._C._AutoDispatchBelowAutograd():
                return operator(*arguments)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
            ctx.set_materialize_grads(False)
            ctx.options = [None if isinstance(x, Tensor) else x for x in inputs]
            if backward and any(ctx.needs_input_grad):
                tensors = [x if isinstance(x, Tensor) else None for x in inputs]
                ctx.save_for_backward(*tensors, *keep(*_as_tuple(output)))

        @staticmethod
        def backward(ctx: Any, *by_results: Tensor | None) -> tuple:
            if not backward:
                raise NotImplementedError(f"{name} has no derivative")
            count, saved = len(ctx.options), ctx.saved_tensors
            if all(gradient is None for gradient in by_results):
                return (None,) * count
            pairs = zip(saved[:count], ctx.options, strict=True)
            arguments = [option if tensor is None else tensor for tensor, option in pairs]
            gradients = backward(arguments, saved[count:], ctx.needs_input_grad, *by_results)
            return *gradients, *[None] * (count - len(gradients))

        @staticmethod
        def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
            raise NotImplementedError(f"{name} has no forward-mode derivative; use reverse mode")

        @staticmethod
        def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple[Any, Any]:
            return _as_one_batch(Differentiable.apply, info, in_dims, *arguments)

    def define(function: Callable[P, Tensors]) -> Callable[P, Tensors]:
        IMPLEMENTATIONS[name] = partial(_contiguous_results, function)
        _LIBRARY.impl(name, IMPLEMENTATIONS[name], "CompositeExplicitAutograd")
        _LIBRARY.impl(name, partial(_contiguous_results, empty_results), "Meta")
        _LIBRARY.impl(name, Differentiable.apply, "Autograd")
        torch.library.register_vmap(operator, partial(_as_one_batch, operator), lib=_LIBRARY)
        return cast(Callable[P, Tensors], wraps(function)(call))

    return define


def _as_tuple(results: Any) -> Tensors:
    """PyTorch passes an only result without a tuple round it."""
    return (results,) if isinstance(results, Tensor) else tuple(results)


def _as_results(tensors: Tensors) -> Any:
    return tensors[0] if len(tensors) == 1 else tensors


def _contiguous_results(function: Callable[..., Tensors], *arguments: Any) -> Any:
    """A compiled graph relies on the layout that it was promised."""
    return _as_results(tuple(x.contiguous() for x in function(*arguments)))


def _as_one_batch(
    operator: Callable[..., Any], info: Any, in_dims: tuple, *arguments: Any
) -> tuple[Any, Any]:
    """The rule for ``torch.vmap``: the mapped axis joins the batch."""
    size = info.batch_size

    def joined(x: Any, dim: int | None) -> Any:
        if not isinstance(x, Tensor):
            return x
        return (x.expand(size, *x.shape) if dim is None else x.movedim(dim, 0)).flatten(0, 1)

    results = _as_tuple(operator(*map(joined, arguments, in_dims)))
    parted = tuple(x.unflatten(0, (size, x.shape[0] // size)) for x in results)
    return _as_results(parted), 0
