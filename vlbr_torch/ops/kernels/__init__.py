"""Inner loops, for where an operator call or a pass over memory outweighs the work.

A CPU's are in C. ``setup.py`` compiles each C file into a library beside it. Where that is missing,
or was built from other source, `find` gives nothing and the operations run in PyTorch.

A CUDA device's are in Triton. Where that cannot run, or is switched off, PyTorch takes over too.
"""

import contextlib
import ctypes
import importlib
import logging
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

log = logging.getLogger(__name__)

#: Takes integers, contiguous tensors and None, as its C function lists them. Nothing is checked.
#: Other threads run during the call.
Kernel = Callable[..., None]

_TYPES = {torch.float32: "float", torch.float64: "double"}
_HEADER = Path(__file__).with_name("kernel.h")
#: The least work that repays the start of a thread.
_THREAD_NANOSECONDS = 1_000_000

TRITON_DEVICES = {"cuda"}


def _triton_setting() -> bool | None:
    """What the environment asks for. None stands for "wherever it can run"."""
    setting = os.environ.get("VLBR_TRITON", "")
    if setting not in ("", "0", "1"):
        log.warning("VLBR_TRITON=%s is neither 0 nor 1, so it has no effect", setting)
    return {"0": False, "1": True}.get(setting)


_triton_is_on = _triton_setting()


@contextlib.contextmanager
def use_triton(enabled: bool = True) -> Iterator[None]:
    """Switch the Triton kernels on or off for a block, in all threads and in compiled graphs.

    A backward pass follows the switch as it stands when that pass runs.
    """
    global _triton_is_on
    outside, _triton_is_on = _triton_is_on, enabled
    try:
        yield
    finally:
        _triton_is_on = outside


def find_triton(file: str, like: Tensor) -> ModuleType | None:
    """The module ``file``_triton.py, if Triton is to serve the device of ``like``."""
    if like.device.type not in TRITON_DEVICES or not like.numel():
        return None
    is_on = _triton_runs_on(like.device) if _triton_is_on is None else _triton_is_on
    return importlib.import_module(f"{__name__}.{file}_triton") if is_on else None


def launch(kernel: Any, programs: int, *arguments: Any, **options: Any) -> None:
    """Queue a Triton kernel on the device of its first argument."""
    with torch.cuda.device_of(arguments[0]):
        kernel[(programs,)](*arguments, **options)


def find(file: str, function: str, like: Tensor) -> Kernel | None:
    """A function of ``file``.c for the dtype of ``like``, unless it cannot serve that tensor."""
    plain = like.is_cpu and type(like) in (Tensor, torch.nn.Parameter) and like.dtype in _TYPES
    source = Path(__file__).with_name(f"{file}.c")
    return compiled(source, function, _TYPES[like.dtype]) if plain else None


def compiled(source: Path, function: str, real: str = "float") -> Kernel | None:
    """A function of any of the package's C files, in which ``REAL`` is this type."""
    library = _library(source, real)
    return partial(_call, library[function]) if library else None


def rows_for_threads(batch: int, nanoseconds: int) -> list[slice]:
    """A batch in parts, one for each of torch's threads that work of about this length can use."""
    count = max(1, min(batch, torch.get_num_threads(), nanoseconds // _THREAD_NANOSECONDS))
    return [slice(batch * i // count, batch * (i + 1) // count) for i in range(count)]


def call_in_threads(kernel: Kernel, calls: Sequence[Sequence[Tensor | int | None]]) -> None:
    """Call a kernel with each list of arguments, all at once."""
    if len(calls) == 1:
        return kernel(*calls[0])
    with ThreadPoolExecutor(len(calls) - 1) as pool:
        others = [pool.submit(kernel, *arguments) for arguments in calls[1:]]
        kernel(*calls[0])
    for other in others:
        other.result()


def _call(function: Callable[..., object], *arguments: Tensor | int | None) -> None:
    def convert(argument: Tensor | int | None) -> object:
        if isinstance(argument, Tensor):
            assert argument.is_cpu and argument.is_contiguous()
            return ctypes.c_void_p(argument.data_ptr())
        return None if argument is None else ctypes.c_int64(argument)

    function(*map(convert, arguments))


@cache
def _triton_runs_on(device: torch.device) -> bool:
    """It needs an NVIDIA GPU from Ampere on. Its first use compiles C against Python's headers."""
    try:
        from triton.runtime import driver

        with torch.cuda.device(device):
            target = driver.active.get_current_target()
    except Exception as error:  # each missing piece raises another kind
        log.info("Triton does not start, so PyTorch does its work: %s", error)
        return False
    return target.backend == "cuda" and target.arch >= 80


@cache
def _library(source: Path, real: str) -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(source.with_name(f"_{source.stem}_{real}.abi3.so")))
    except OSError as error:
        log.info("%s is not built, so Python does its work: %s", source, error)
        return None
    library.source_checksum.restype = ctypes.c_int64
    files = [_HEADER, *sorted(source.parent.glob("*.h")), source]
    if library.source_checksum() != zlib.crc32(b"".join(map(Path.read_bytes, files))):
        log.info("%s has changed since it was built, so Python does its work", source)
        return None
    return library
