"""Checking settings against the signature that takes them, which is their only schema."""

import dataclasses
import importlib
import inspect
import pkgutil
import typing
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.plugins import TARGET
from vlbr_torch.training.config.tree import join, suggest

_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
    NoneType: "null",
}
#: What `hydra.utils.instantiate` reads for itself.
_SPECIAL = (TARGET, "_partial_", "_args_", "_convert_", "_recursive_")

#: The type of a dataclass's field that takes ``_target_`` and all keys which are not fields, ready
#: for `instantiate`. So ``{_target_: my.Loss, order: 2, weight: 0.5}`` can fill a dataclass with
#: the fields ``module: Target`` and ``weight: float``.
Target = Annotated[dict[str, Any], "target"]


class _Mismatch(VlbrError):
    """The value is of another kind altogether, so it may fit another member of a union."""


def locate(target: Any, key: str) -> Callable[..., Any]:
    """The function or class that the ``_target_`` of the settings at ``key`` names."""
    module = str(target).rpartition(".")[0]
    try:
        try:
            importlib.import_module(module)  # `resolve_name` would hide why an import fails
        except ModuleNotFoundError as error:
            if error.name != module:  # which may be a class, with the target as its method
                raise
        function = pkgutil.resolve_name(target)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise VlbrError(f"{key}.{TARGET}: cannot import {target}: {cause}") from error
    if not callable(function):
        raise VlbrError(f"{key}.{TARGET}: {target} is not a function or a class")
    return typing.cast(Callable[..., Any], function)


def annotations(function: Callable[..., Any]) -> dict[str, Any]:
    """The types of the parameters, leaving out any that only a type checker can look up."""
    owner: Any = function
    if isinstance(function, type) and not dataclasses.is_dataclass(function):
        owner = function.__init__  # type: ignore[misc]
    names = getattr(inspect.getmodule(inspect.unwrap(owner)), "__dict__", {})
    hints: dict[str, Any] = {}
    for name, parameter in inspect.signature(function).parameters.items():
        lone = type("Lone", (), {"__annotations__": {name: parameter.annotation}})
        try:
            hints |= typing.get_type_hints(lone, names, names, include_extras=True)
        except (NameError, TypeError, AttributeError, SyntaxError):
            continue
    return {name: hint for name, hint in hints.items() if hint is not inspect.Parameter.empty}


def arguments(
    function: Callable[..., Any],
    settings: Mapping[str, Any],
    key: str,
    skip: int = 0,
    complete: bool = True,
) -> dict[str, Any]:
    """The keywords for ``function`` from the ``settings`` at ``key``, each of its annotated type.

    Args:
        skip: So many leading parameters are not the config's to give.
        complete: Whether every other parameter without a default must be given.
    """
    hints = annotations(function)
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    rest = next((p.name for p in parameters if p.kind == p.VAR_KEYWORD), None)
    keywords: dict[str, Any] = {}
    for name, value in settings.items():
        if name not in named and not rest:
            raise VlbrError(f"{join(key, name)}: no such key; {suggest(str(name), named, key)}")
        if value is None and name in named and named[name].default is None:
            keywords[name] = None
        else:
            hint = hints.get(name if name in named else str(rest), Any)
            keywords[name] = convert(value, hint, join(key, name))
    for name, parameter in named.items() if complete else ():
        if name not in keywords and parameter.default is parameter.empty:
            raise VlbrError(f"{join(key, name)}: needs a value")
    return keywords


def convert(value: Any, hint: Any, key: str) -> Any:
    """``value`` as the type ``hint`` asks for it. A mapping becomes an instance of a dataclass."""
    kind, inner = get_origin(hint) or hint, get_args(hint)
    if kind is Annotated:
        return convert(value, inner[0], key)
    if kind in (Union, UnionType):
        return _either(value, hint, key)
    if kind is Literal:
        if any(value == option and type(value) is type(option) for option in inner):
            return value
    elif kind in _WORDS:
        if type(value) is kind:
            return value
        number = type(value) in (int, float)
        if kind in (str, Path) and (number or isinstance(value, str | Path)):
            return kind(str(value))  # a speaker or a folder may be called 1867
        if number and (kind is float or (kind is int and float(value).is_integer())):
            return kind(value)
    elif dataclasses.is_dataclass(kind) and isinstance(kind, type):
        if isinstance(value, kind):
            return value
        if isinstance(value, Mapping):
            return _instance(kind, value, key)
    elif _is(kind, Mapping):
        if isinstance(value, Mapping):
            return _mapping(value, *(inner or (Any, Any)), key)  # type: ignore[call-arg]
    elif _is(kind, Iterable) and _is_plain(kind):
        if isinstance(value, list | tuple):
            return _sequence(value, kind, inner, key)
    elif isinstance(value, Mapping):
        return _mapping(value, Any, Any, key)
    else:
        return _sequence(value, list, (), key) if isinstance(value, list) else value
    raise _Mismatch(f"{key}: expected {_describe(hint)}, not {_shown(value)}")


def _either(value: Any, hint: Any, key: str) -> Any:
    for member in sorted(get_args(hint), key=lambda member: member is not type(value)):
        kind = get_origin(member) or member
        plain = kind in (*_WORDS, Any, Literal, Annotated) or dataclasses.is_dataclass(kind)
        named = isinstance(value, Mapping) and TARGET in value
        if plain or named or _is(kind, Mapping) or _is_plain(kind):
            try:
                return convert(value, member, key)
            except _Mismatch as error:
                if not str(error).startswith(f"{key}: "):
                    raise
    raise _Mismatch(f"{key}: expected {_describe(hint)}, not {_shown(value)}")


def _instance(kind: type, settings: Mapping[str, Any], key: str) -> Any:
    hints = annotations(kind)
    if rest := next((name for name, hint in hints.items() if hint == Target), None):
        if TARGET not in settings:
            raise VlbrError(f"{join(key, TARGET)}: needs a value")
        own = {name: value for name, value in settings.items() if name in hints and name != rest}
        others = {name: value for name, value in settings.items() if name not in own}
        _mapping(others, Any, Any, key)
        settings = own | {rest: others}
    fields = arguments(kind, settings, key)
    try:
        return kind(**fields)
    except ValueError as error:
        named = str(error).startswith(key)
        raise VlbrError(str(error) if named else f"{key}: {error}") from error


def _mapping(settings: Mapping[Any, Any], keys: Any, values: Any, key: str) -> dict[Any, Any]:
    if TARGET in settings:  # whoever builds it may add arguments of their own
        keywords = {name: value for name, value in settings.items() if name not in _SPECIAL}
        target = locate(settings[TARGET], key)
        if hasattr(getattr(target, "__init__", None), "__code__") or inspect.isfunction(target):
            arguments(target, keywords, key, complete=False)
        return dict(settings)
    if get_origin(keys) is Literal:
        for name in set(settings) - set(get_args(keys)):
            advice = suggest(str(name), get_args(keys), key)
            raise VlbrError(f"{join(key, name)}: no such key; {advice}")
    return {
        convert(name, keys, key): convert(value, values, join(key, name))
        for name, value in settings.items()
    }


def _sequence(items: Any, kind: type, inner: tuple[Any, ...], key: str) -> Any:
    hints = [inner[0] if inner else Any] * len(items)
    if kind is tuple and len(inner) > 1 and ... not in inner:
        if len(inner) != len(items):
            raise VlbrError(f"{key}: expected a list of {len(inner)}, not {_shown(items)}")
        hints = list(inner)
    converted = [convert(item, hints[at], f"{key}[{at}]") for at, item in enumerate(items)]
    return kind(converted) if kind in (tuple, set, frozenset) else converted


def _is(kind: Any, base: type) -> bool:
    return isinstance(kind, type) and issubclass(kind, base)


def _is_plain(kind: Any) -> bool:
    """Whether it is a container of Python's own, and not a class that is merely iterable."""
    return _is(kind, Iterable) and kind.__module__ in ("builtins", "collections.abc")


def _describe(hint: Any) -> str:
    kind, inner = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, UnionType):
        return " or ".join(dict.fromkeys(map(_describe, inner)))
    if kind is Annotated:
        return _describe(inner[0])
    if kind is Literal:
        return " or ".join(dict.fromkeys(map(str, inner)))
    if dataclasses.is_dataclass(kind) or _is(kind, Mapping):
        return "a mapping"
    return _WORDS.get(kind) or ("a list" if _is_plain(kind) else f"a mapping with a {TARGET}")


def _shown(value: Any) -> str:
    return "null" if value is None else str(value).lower() if type(value) is bool else repr(value)
