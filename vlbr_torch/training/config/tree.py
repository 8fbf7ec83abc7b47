"""Configs as plain nested dicts, whose values are found by dotted keys."""

from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any


def leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted key and the value of all that is not a mapping with entries."""
    if not (isinstance(value, Mapping) and value):
        yield key, value
        return
    for name, inner in value.items():
        yield from leaves(inner, join(key, name))


def join(key: str, name: Any) -> str:
    """The dotted key of an entry of ``key``."""
    return f"{key}.{name}" if key else str(name)


def within(key: str, outer: str) -> bool:
    """Whether ``key`` is ``outer`` or lies inside it."""
    return f"{key}.".startswith(f"{outer}.")


def suggest(word: str, known: Iterable[str], prefix: str = "") -> str:
    """The end of a message about a wrong ``word``: the nearest right one, or else all of them."""
    names = sorted(known)
    if nearest := get_close_matches(word, names, 1):
        return f"did you mean {join(prefix, nearest[0])}?"
    return f"there are {', '.join(names)}" if names else "there are none"
