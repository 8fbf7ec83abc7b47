"""Inner loops in C, for a CPU, where an operator call or a pass over memory outweighs the work.

``setup.py`` compiles each C file into a library beside it. Where that is missing, or was built from
other source, `find` gives nothing and the operations run in PyTorch.
"""

import ctypes
import logging
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor

log = logging.getLogger(__name__)

#: Takes integers, contiguous tensors and None, as its C function lists them. Nothing is checked.
#: Other threads run during the call.
Kernel = Callable[..., None]

_TYPES = {torch.float32: "float", torch.float64: "double"}
_HEADER = Path(__file__).with_name("kernel.h")


def find(file: str, function: str, like: Tensor) -> Kernel | None:
    """A function of ``file``.c for the dtype of ``like``, unless it cannot serve that tensor."""
    plain = like.is_cpu and type(like) in (Tensor, torch.nn.Parameter) and like.dtype in _TYPES
    source = Path(__file__).with_name(f"{file}.c")
    return compiled(source, function, _TYPES[like.dtype]) if plain else None


def compiled(source: Path, function: str, real: str = "float") -> Kernel | None:
    """A function of any of the package's C files, in which ``REAL`` is this type."""
    library = _library(source, real)
    return partial(_call, library[function]) if library else None


def _call(function: Callable[..., object], *arguments: Tensor | int | None) -> None:
    def convert(argument: Tensor | int | None) -> object:
        if isinstance(argument, Tensor):
            assert argument.is_cpu and argument.is_contiguous()
            return ctypes.c_void_p(argument.data_ptr())
        return None if argument is None else ctypes.c_int64(argument)

    function(*map(convert, arguments))


@cache
def _library(source: Path, real: str) -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(source.with_name(f"_{source.stem}_{real}.abi3.so")))
    except OSError as error:
        log.info("%s is not built, so Python does its work: %s", source, error)
        return None
    library.source_checksum.restype = ctypes.c_int64
    if library.source_checksum() != zlib.crc32(_HEADER.read_bytes() + source.read_bytes()):
        log.info("%s has changed since it was built, so Python does its work", source)
        return None
    return library
