"""Libraries that only some figures need."""

from importlib import import_module
from types import ModuleType

from vlbr_torch.errors import VlbrError


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module, or say which of the package's extras brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        missing = (error.name or module).partition(".")[0]
        raise VlbrError(f"--{extra} needs {missing}: pip install 'vlbr-torch[{extra}]'") from error
