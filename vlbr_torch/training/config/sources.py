"""The source files that a ``_target_`` depends on, found by following their imports."""

import ast
import hashlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

#: These decide when a stage runs, not what it makes.
_MACHINERY = ("vlbr_torch.training.config.", "vlbr_torch.training.runtime.")


class Source(NamedTuple):
    """A module's digest, which no comment or docstring changes, its imports and its strings."""

    digest: str
    imports: frozenset[str]
    strings: frozenset[str]


def sources(modules: Iterable[str]) -> dict[str, Source]:
    """These modules and all that they import, by name.

    Of an installed package other than this one, only a module that is named here counts.
    """
    found: dict[str, Source] = {}
    waiting = [(name, True) for name in modules]
    while waiting:
        name, named = waiting.pop()
        if name in found or f"{name}.".startswith(_MACHINERY) or not (path := _file(name)):
            continue
        own = name.partition(".")[0] == "vlbr_torch" or not _is_installed(path)
        if own or named:
            stat = path.stat()
            found[name] = _with_kernels(_read(name, path, stat.st_size, stat.st_mtime_ns), path)
        if own:
            waiting += [(_module(each), False) for each in found[name].imports]
    return dict(sorted(found.items()))


def _with_kernels(source: Source, path: Path) -> Source:
    """A package's digest covers the C files in it, and a module's the one of its name."""
    files = sorted(path.parent.glob("*.c" if path.stem == "__init__" else f"{path.stem}.c"))
    if not files:
        return source
    texts = b"".join([source.digest.encode(), *map(Path.read_bytes, files)])
    return source._replace(digest=hashlib.sha256(texts).hexdigest()[:16])


def _module(name: str) -> str:
    """``a.b`` if that is a module, and otherwise ``a``, of which it is an attribute."""
    return name if _file(name) else name.rpartition(".")[0]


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
    for folder in spec.submodule_search_locations or () if rest else ():
        paths += [Path(folder, *rest, "__init__.py"), Path(folder, *rest).with_suffix(".py")]
    return next((path for path in paths if path.suffix == ".py" and path.is_file()), None)


def _is_installed(path: Path) -> bool:
    library = path.is_relative_to(sysconfig.get_path("stdlib"))
    return library or bool({"site-packages", "dist-packages"} & set(path.parts))


@cache
def _read(module: str, path: Path, *_version: int) -> Source:
    text = path.read_bytes()
    try:
        tree = ast.parse(text)
    except SyntaxError:  # in a module that is imported only when it is needed
        return Source(hashlib.sha256(text).hexdigest()[:16], frozenset(), frozenset())
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    imports, strings, words = set(), set(), []
    for node in _walk(tree):
        words.append(type(node).__name__ if isinstance(node, ast.AST) else ascii(node))
        if isinstance(node, ast.Import):
            imports |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            above = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
            origin = ".".join([*above, *filter(None, [node.module])])
            imports |= {f"{origin}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            strings.add(node.value)
    digest = hashlib.sha256(" ".join(words).encode()).hexdigest()[:16]
    return Source(digest, frozenset(imports), frozenset(strings))


def _walk(tree: ast.AST) -> Iterator[Any]:
    """Nodes, names of fields and values, in order. Empty fields differ between Pythons."""
    waiting: list[Any] = [tree]
    while waiting:
        yield (node := waiting.pop())
        for name, value in ast.iter_fields(node) if isinstance(node, ast.AST) else ():
            if not isinstance(value, list):
                waiting += [] if value is None else [value, name]
            elif items := [each for each in value if not _is_docstring(each)]:
                waiting += [*items, len(items), name]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
