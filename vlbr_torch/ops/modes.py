"""Decorators that shield a function from the modes that its caller has put PyTorch in."""

import contextlib
import functools
import operator
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")

_CPU = torch.device("cpu")


#: Where PyTorch may round float32 operands to TF32 or bfloat16. A later one can follow an earlier.
_ROUNDING_SETTINGS: tuple[Any, ...] = (
    torch.backends,
    *operator.attrgetter("cudnn", "cuda.matmul", "cudnn.conv", "cudnn.rnn")(torch.backends),
    *operator.attrgetter("matmul", "conv", "rnn")(torch.backends.mkldnn),
)


class _ProcessWide(contextlib.ContextDecorator):
    """A setting that belongs to the whole process, so the last thread to leave restores it."""

    def __init__(self, setting: Callable[[], contextlib.AbstractContextManager]) -> None:
        self._setting, self._exit_stack = setting, contextlib.ExitStack()
        self._lock, self._inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._exit_stack.enter_context(self._setting())
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._exit_stack.close()


@_ProcessWide
@contextlib.contextmanager
def _float32_by_default() -> Iterator[None]:
    outside = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    yield
    if outside != torch.float32:
        torch.set_default_dtype(outside)


@_ProcessWide
@contextlib.contextmanager
def _without_tf32() -> Iterator[None]:
    """A setting that only follows another is left alone, so that it goes on following."""
    changed = []
    for setting in _ROUNDING_SETTINGS:
        if (outside := setting.fp32_precision) != "ieee":
            changed.append((setting, outside))
            setting.fp32_precision = "ieee"
    yield
    for setting, outside in reversed(changed):
        setting.fp32_precision = outside


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run with autocast and TF32 off, on tensors widened to one type of at least 32 bits."""

    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        tensors = [a for a in (*args, *kwargs.values()) if isinstance(a, Tensor)]
        double = any(tensor.dtype == torch.float64 for tensor in tensors)
        dtype = torch.float64 if double else torch.float32

        def widen(value: Any) -> Any:
            floating = isinstance(value, Tensor) and value.is_floating_point()
            return value.to(dtype) if floating else value

        with _without_autocast(tensors[0].device if tensors else None), _with_exact_products():
            return function(*map(widen, args), **{k: widen(v) for k, v in kwargs.items()})

    return _wraps(function, wrapper)


def compilable(function: Callable[P, R]) -> Callable[P, R]:
    """Run with autocast and TF32 off, in a graph of ``torch.compile`` or outside one.

    ``torch.jit.trace`` is refused: it would keep one input's loops and branches, and take results
    from C for constants.
    """

    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.jit.is_tracing():
            raise RuntimeError(f"{function.__name__} cannot be traced; use torch.compile")
        accelerator = torch.accelerator.current_accelerator()
        with _without_autocast(_CPU), _without_autocast(accelerator), _with_exact_products():
            return function(*args, **kwargs)

    return _wraps(function, wrapper)


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """As `compilable`, but between the graphs of ``torch.compile``, which would unroll loops."""
    plain = compilable(function)

    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        # `disable` imports the compiler, which takes seconds, so it cannot serve as a decorator.
        run = torch.compiler.disable(plain) if torch.compiler.is_compiling() else plain
        return run(*args, **kwargs)

    return _wraps(function, wrapper)


def eager_fp32(function: Callable[P, R]) -> Callable[P, R]:
    """As `eager`, and with float32 as the default dtype, so that no mode changes a stream."""
    return eager(_float32_by_default(function))


def outside_inference_mode(function: Callable[P, R]) -> Callable[P, R]:
    """As `eager_fp32`, for what is made once and kept: autograd can use its tensors later."""
    return eager_fp32(torch.inference_mode(False)(function))


def widened(x: Tensor) -> Tensor:
    """Half precision as float32, and float32 and float64 as they are."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _with_exact_products() -> contextlib.AbstractContextManager:
    # A graph cannot hold the setting: its products follow whatever is set when it runs.
    return contextlib.nullcontext() if torch.compiler.is_compiling() else _without_tf32


def _without_autocast(device: torch.device | None) -> contextlib.AbstractContextManager:
    kind = device.type if device else None
    # torch 2.11 cannot trace `is_autocast_available`.
    known = kind and (torch.compiler.is_compiling() or torch.amp.is_autocast_available(kind))
    if kind and known and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return contextlib.nullcontext()


def _wraps(function: Callable[P, R], wrapper: Callable[P, R]) -> Callable[P, R]:
    # The compiler allows a code object only a few compilations, so each wrapper gets its own.
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)
    return cast(Callable[P, R], functools.update_wrapper(wrapper, function))
