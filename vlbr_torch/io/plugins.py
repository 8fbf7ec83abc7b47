"""Users' own modules, which a config or a stored model names by ``_target_``.

`check_trust` guards the one place where models are read, so `build` imports what it is told to.
"""

import importlib
import sys
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.environment import REFERENCE, expand

TARGET = "_target_"


def named_modules(settings: Any) -> Iterator[str]:
    """The Python module of every ``_target_`` in nested dicts and lists."""
    if isinstance(settings, Mapping):
        if TARGET in settings:
            yield _split(settings[TARGET])[0]
        settings = list(settings.values())
    if isinstance(settings, list):
        for setting in settings:
            yield from named_modules(setting)


def check_trust(settings: Any, trust: Collection[str]) -> None:
    """Refuse settings that name a module which is not in ``trust``, nor in a package that is."""
    trusted = tuple(f"{name}." for name in ([trust] if isinstance(trust, str) else trust))
    names = sorted({name for name in named_modules(settings) if not f"{name}.".startswith(trusted)})
    if names:
        flags = " ".join(f"--trust {name}" for name in names)
        raise VlbrError(
            f"loading it would import {' and '.join(names)}; "
            f"if you trust that code, give {flags}, or trust={names}"
        )


def build(settings: Any, **given: Any) -> nn.Module:
    """The module of the class ``settings["_target_"]``. The rest, and ``given``, are its keywords.

    A keyword with a ``_target_`` of its own is built first, as Hydra would, and
    ``${oc.env:NAME}`` in a text stands for that environment variable.
    """
    if not isinstance(settings, Mapping) or TARGET not in settings:
        raise VlbrError(f"expected a class and its arguments, as in {{{TARGET}:my_nets.Lstm}}")
    kind = _import(settings[TARGET])
    keywords = {key: _argument(value) for key, value in settings.items() if key != TARGET}
    try:
        return kind(**given, **keywords)
    except TypeError as error:
        raise VlbrError(f"{settings[TARGET]}: {error}") from error


def _argument(value: Any) -> Any:
    if isinstance(value, str):
        if unset := REFERENCE.search(text := expand(value)):
            raise VlbrError(f"the model needs the environment variable {unset[1]}, as in training")
        return text
    if isinstance(value, Mapping):
        return build(value) if TARGET in value else {k: _argument(v) for k, v in value.items()}
    return [*map(_argument, value)] if isinstance(value, list) else value


def _split(target: Any) -> tuple[str, str]:
    module, _, name = str(target).rpartition(".")
    if not all(word.isidentifier() for word in (*module.split("."), name)):
        raise VlbrError(f"{TARGET} must name a module and a class in it, not {target!r}")
    return module, name


def _import(target: Any) -> type[nn.Module]:
    module, name = _split(target)
    path = sys.path
    sys.path = [*path, str(Path.cwd())]  # as `python -m` has it, but behind all that is installed
    try:
        kind = getattr(importlib.import_module(module), name, None)
    except ImportError as error:
        where = "installed, on PYTHONPATH or in the current folder"
        raise VlbrError(f"{target}: {error}; the module must be {where}") from error
    finally:
        sys.path = path
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise VlbrError(f"{target}: {module} has no subclass of torch.nn.Module by that name")
    # Trust in a module does not reach to whatever it happens to import.
    if kind.__module__.partition(".")[0] != module.partition(".")[0]:
        raise VlbrError(f"{target}: name it by its own module, as {kind.__module__}.{name}")
    return kind
