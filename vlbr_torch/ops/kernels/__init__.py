"""Inner loops in C, for a CPU, where an operator call or a pass over memory outweighs the work.

Each file is compiled when it is first needed, in about a second, and kept in the user's cache.
Without a compiler, `find` gives nothing, and the operations run in PyTorch.
"""

import ctypes
import hashlib
import logging
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor

log = logging.getLogger(__name__)

#: Takes integers, contiguous tensors and None, as its C function lists them. Nothing is checked.
Kernel = Callable[..., None]

_TYPES = {torch.float32: "float", torch.float64: "double"}
#: Nothing for one processor alone, since machines can share a cache and should round alike.
_FLAGS = "-std=c11 -O3 -shared -fPIC -fopenmp-simd -fno-trapping-math -ffp-contract=off"


def find(file: str, function: str, like: Tensor) -> Kernel | None:
    """A function of ``file``.c for the dtype of ``like``, unless it cannot serve that tensor."""
    plain = like.is_cpu and type(like) in (Tensor, torch.nn.Parameter) and like.dtype in _TYPES
    source = Path(__file__).with_name(f"{file}.c")
    return compiled(source, function, _TYPES[like.dtype]) if plain else None


def compiled(source: Path, function: str, real: str = "float") -> Kernel | None:
    """A function of any C file, in which ``REAL`` is this type."""
    library = _library(source, real)
    return partial(_call, library[function]) if library else None


def _call(function: Callable[..., object], *arguments: Tensor | int | None) -> None:
    def convert(each: Tensor | int | None) -> object:
        if isinstance(each, Tensor):
            assert each.is_cpu and each.is_contiguous()
            return ctypes.c_void_p(each.data_ptr())
        return None if each is None else ctypes.c_int64(each)

    function(*map(convert, arguments))


@cache
def _library(source: Path, real: str) -> ctypes.CDLL | None:
    command = [*shlex.split(os.environ.get("CC") or "cc"), *_FLAGS.split(), f"-DREAL={real}"]
    system = platform.system(), platform.machine(), platform.libc_ver()
    key = hashlib.sha256(source.read_bytes() + ascii((command, system)).encode()).hexdigest()
    name = f"{source.stem}-{real}-{key[:16]}.so"
    try:
        try:
            home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            return _load(Path(home, "vlbr-torch", name), [*command, str(source)])
        except (OSError, RuntimeError):  # no home, or one that cannot be written or hold programs
            with tempfile.TemporaryDirectory() as folder:
                return _load(Path(folder, name), [*command, str(source)])
    except (OSError, subprocess.CalledProcessError) as error:
        log.info("%s cannot be compiled, so Python does its work: %s", source, error)
        return None


def _load(path: Path, command: list[str]) -> ctypes.CDLL:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            subprocess.run([*command, "-o", str(draft), "-lm"], check=True, capture_output=True)
            draft.replace(path)
    return ctypes.CDLL(str(path))
