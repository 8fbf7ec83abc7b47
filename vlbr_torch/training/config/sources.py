"""The source files that a ``_target_`` depends on, found by following their imports."""

import ast
import hashlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any, NamedTuple

from vlbr_torch.io.plugins import named_modules

#: These decide when a stage runs, not what it makes.
_MACHINERY = ("vlbr_torch.training.config.", "vlbr_torch.training.runtime.")


class Source(NamedTuple):
    """A module's file, a hash of it and its C, and the dotted names that it imports."""

    path: Path
    digest: str
    imports: frozenset[str]


def sources(modules: Iterable[str]) -> dict[str, Source]:
    """These modules and all that they import, by name.

    Of an installed package other than this one, only a module that is named here counts.
    """
    named = set(modules)
    result: dict[str, Source] = {}
    waiting = list(named)
    while waiting:
        name = waiting.pop()
        if name in result or f"{name}.".startswith(_MACHINERY) or not (path := _file(name)):
            continue
        is_own = name.partition(".")[0] == "vlbr_torch" or not _is_installed(path)
        if is_own or name in named:
            package = name if path.stem == "__init__" else name.rpartition(".")[0]
            result[name] = Source(path, _digest(path), _imports(path.read_bytes(), package))
        if is_own:
            for imported in result[name].imports:  # `a.b` is a module, or an attribute of `a`
                waiting.append(imported if _file(imported) else imported.rpartition(".")[0])
    return dict(sorted(result.items()))


class _CurrentFolder:
    """Python's last resort for an import: the current folder, for the allowed names alone.

    With the folder on ``sys.path``, a library that looks for an optional package would run any
    file of that name.
    """

    def __init__(self) -> None:
        self.allowed: set[str] = set()

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [str(Path.cwd())]) if name in self.allowed else None


_CURRENT_FOLDER = _CurrentFolder()


def allow_named_modules(config: Mapping[str, Any]) -> None:
    """Let the current folder supply the modules that a config names, and those that they import."""
    if _CURRENT_FOLDER not in sys.meta_path:
        sys.meta_path.append(_CURRENT_FOLDER)
    trust = config.get("trust", [])
    waiting = [*named_modules(config), *([trust] if isinstance(trust, str) else map(str, trust))]
    seen = set()
    while waiting:
        name = waiting.pop()
        if name in seen or name.partition(".")[0] == "vlbr_torch":
            continue
        seen.add(name)
        _CURRENT_FOLDER.allowed.add(name.partition(".")[0])
        outer = name.rpartition(".")[0]
        waiting.append(outer)
        if (path := _file(name)) and not _is_installed(path):
            waiting += _imports(path.read_bytes(), name if path.stem == "__init__" else outer)


def _digest(path: Path) -> str:
    """A package's digest covers the C files in it, and a module's the one of its name."""
    kernels = sorted(path.parent.glob("*.c" if path.stem == "__init__" else f"{path.stem}.c"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, [path, *kernels]))).hexdigest()[:16]


@cache
def _imports(text: bytes, package: str) -> frozenset[str]:
    """The absolute names in a module's import statements, those inside functions included."""
    names = set()
    try:
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                module = "." * node.level + (node.module or "")
                module = importlib.util.resolve_name(module, package)
                names |= {f"{module}.{alias.name}" for alias in node.names}
    except (SyntaxError, ImportError):
        pass  # Python reports it, if the module is ever imported
    return frozenset(names)


def _file(module: str) -> Path | None:
    """Where a module's source lies. Nothing is imported."""
    top, *rest = module.split(".")
    if not top or top in sys.stdlib_module_names:
        return None
    try:
        spec = importlib.util.find_spec(top)
    except ValueError:  # a script, which has a file but no spec
        origin = getattr(sys.modules[top], "__file__", None)
        return Path(origin) if origin and not rest else None
    if spec is None:
        return None
    paths = [] if rest or not spec.origin else [Path(spec.origin)]
    for folder in (spec.submodule_search_locations or ()) if rest else ():
        paths += [Path(folder, *rest, "__init__.py"), Path(folder, *rest).with_suffix(".py")]
    return next((path for path in paths if path.suffix == ".py" and path.is_file()), None)


def _is_installed(path: Path) -> bool:
    library = path.is_relative_to(sysconfig.get_path("stdlib"))
    return library or bool({"site-packages", "dist-packages"} & set(path.parts))
