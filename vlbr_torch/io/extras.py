"""Libraries that only some uses need."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType

from vlbr_torch.errors import VlbrError


def import_extra(module: str, extra: str, needed_by: str = "") -> ModuleType:
    """Import a module, or say which of the package's extras brings it.

    ``needed_by`` is what the user asked for, if that is not a flag with the extra's name.
    """
    try:
        return import_module(module)
    except ImportError as error:
        missing = (error.name or module).partition(".")[0]
        raise VlbrError(
            f"{needed_by or '--' + extra} needs {missing}: pip install 'vlbr-torch[{extra}]'"
        ) from error


def import_pysptk() -> ModuleType:
    """pysptk, with any version of setuptools or with none."""
    with pkg_resources_stand_in():
        import pysptk
    return pysptk


@contextmanager
def pkg_resources_stand_in() -> Iterator[None]:
    """Serve the imports inside with the two calls of ``pkg_resources`` that our libraries make.

    Setuptools 82 removed that module. pysptk and nnmnkwii import it to find their example files,
    and Resemblyzer's webrtcvad to read its own version. No later import sees the stand-in.
    """
    if "pkg_resources" in sys.modules:
        yield
        return
    stand_in = ModuleType("pkg_resources")
    vars(stand_in).update(resource_filename=_file_beside, get_distribution=metadata.distribution)
    sys.modules["pkg_resources"] = stand_in
    try:
        yield
    finally:
        del sys.modules["pkg_resources"]


def _file_beside(module: str, name: str) -> str:
    return str(Path(inspect.getfile(sys.modules[module])).parent / name)


def first_sentence(error: Exception) -> str:
    """As much of a library's message as suits a line of ours."""
    return str(error).strip().partition("\n")[0].partition(". ")[0]
