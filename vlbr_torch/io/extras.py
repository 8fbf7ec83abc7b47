"""Libraries that only some uses need."""

from importlib import import_module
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


def first_sentence(error: Exception) -> str:
    """As much of a library's message as suits a line of ours."""
    return str(error).strip().partition("\n")[0].partition(". ")[0]
