"""Keeping the values of ``${oc.env:NAME}``, which may be keys, out of all that a run writes."""

import copy
import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass, replace
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from vlbr_torch.io.environment import REFERENCE, expand, reference
from vlbr_torch.io.plugins import TARGET
from vlbr_torch.io.storage import Part

#: A shorter value is hidden only as a whole setting, since it would match any part of a log.
_SHORTEST_IN_TEXT = 6


def with_references(config: DictConfig, resolved: dict[str, Any]) -> dict[str, Any]:
    """The ``resolved`` form of a config, with references in place of text from the environment."""
    named = re.findall(r"oc\.env:\s*\\?['\"]?(\w+)", str(OmegaConf.to_container(config)))
    values = {name: os.environ[name] for name in named if name in os.environ}
    # When each variable holds its own reference, resolving shows where the values end up.
    os.environ.update({name: reference(name) for name in values})
    try:
        return dict(_resolved_again(config, resolved))
    finally:
        os.environ.update(values)


class Secrets:
    """The values behind the references in a config.

    Attributes:
        config: The config with the values put in.
    """

    def __init__(self, config: dict[str, Any]) -> None:
        self._settings: dict[str, str] = {}
        self.config: dict[str, Any] = _map_text(config, self._expand)
        variables = REFERENCE.findall(" ".join(self._settings.values()))
        self._values = {os.environ[name]: name for name in variables if name in os.environ}
        # Pairs of a class's settings, with the references and with the values.
        self._classes = [(stored, _map_text(stored, expand)) for stored in _class_settings(config)]

    def hidden(self, value: Any) -> Any:
        """A text, or containers of them, with references in place of the values."""
        return _map_text(value, self._hide)

    def hidden_in_parts(self, parts: dict[str, Part]) -> dict[str, Part]:
        """A model whose users' classes take those arguments from the environment when it loads."""
        return _swap_in_parts(parts, [(plain, stored) for stored, plain in self._classes])

    def shown_in_parts(self, parts: dict[str, Part]) -> dict[str, Part]:
        """The reverse of `hidden_in_parts`."""
        return _swap_in_parts(parts, self._classes)

    @contextmanager
    def hidden_in_logs(self) -> Iterator[None]:
        """Hide the values in the log files that are open."""
        formatters = {
            handler: handler.formatter
            for handler in logging.getLogger().handlers
            if isinstance(handler, logging.FileHandler)
        }
        for handler, formatter in formatters.items():
            handler.setFormatter(_HidingFormatter(formatter or logging.Formatter(), self._hide))
        try:
            yield
        finally:
            for handler, formatter in formatters.items():
                handler.setFormatter(formatter)

    def _expand(self, stored: str) -> str:
        if (text := expand(stored)) != stored:
            self._settings[text] = stored
        return text

    def _hide(self, text: str) -> str:
        if text and text in self._settings:
            return self._settings[text]
        for value in sorted(self._values, key=len, reverse=True):
            if len(value) >= _SHORTEST_IN_TEXT:
                text = text.replace(value, reference(self._values[value]))
        return text


class _HidingFormatter(logging.Formatter):
    def __init__(self, inner: logging.Formatter, hide: Callable[[str], str]) -> None:
        super().__init__()
        self._inner, self._hide = inner, hide

    def format(self, record: logging.LogRecord) -> str:
        return self._hide(self._inner.format(record))


def _resolved_again(node: Any, resolved: Any) -> Any:
    """``resolved``, with those of its texts replaced that ``node`` now gives with a reference."""
    if isinstance(resolved, str):
        return node if isinstance(node, str) and REFERENCE.search(node) else resolved
    if not (isinstance(resolved, dict | list) and OmegaConf.is_config(node)):
        return resolved
    result: Any = resolved.copy()
    for key in resolved if isinstance(resolved, dict) else range(len(resolved)):
        with suppress(OmegaConfBaseException):  # as where a variable names a key
            result[key] = _resolved_again(node[key], resolved[key])
    return result


def _map_text(value: Any, change: Callable[[str], str]) -> Any:
    """A copy of nested dicts, lists and dataclasses, with each text changed."""
    if isinstance(value, str):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(_map_text(inner, change) for inner in value)
    if isinstance(value, dict) or (is_dataclass(type(value)) and hasattr(value, "__dict__")):
        value = copy.copy(value)
        fields = value if isinstance(value, dict) else vars(value)
        fields.update({key: _map_text(inner, change) for key, inner in fields.items()})
    return value


def _class_settings(settings: Any) -> Iterator[dict[str, Any]]:
    """The mappings with a ``_target_`` whose arguments hold a reference."""
    if isinstance(settings, Mapping):
        if TARGET in settings and REFERENCE.search(str(settings)):
            yield {**settings, TARGET: expand(settings[TARGET])}
        settings = list(settings.values())
    if isinstance(settings, list):
        for inner in settings:
            yield from _class_settings(inner)


def _swap_in_parts(parts: dict[str, Part], pairs: list[tuple[Any, Any]]) -> dict[str, Part]:
    def swap(settings: Any) -> Any:
        if not isinstance(settings, dict):
            return [swap(inner) for inner in settings] if isinstance(settings, list) else settings
        for old, new in pairs:
            if old.items() <= settings.items():
                return settings | new
        return {key: swap(inner) for key, inner in settings.items()}

    return {name: replace(part, config=swap(part.config)) for name, part in parts.items()}
