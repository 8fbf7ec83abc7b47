"""Bringing the keys and targets of an earlier release up to date, by the tables in `renamed`."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.plugins import TARGET
from vlbr_torch.renamed import KEYS, current_target
from vlbr_torch.training.config.tree import join, within


class OldKeys:
    """The renamings for a config that is made of these dotted ``settings``, in this order."""

    def __init__(self, settings: Iterable[tuple[str, Any]]) -> None:
        stages = {
            key.removesuffix(f".{TARGET}"): current_target(str(value))
            for key, value in settings
            if key.endswith(f".{TARGET}")
        }
        self._new = {
            join(stage, old): join(stage, new)
            for stage, target in stages.items()
            for old, new in KEYS.get(target, {}).items()
        }

    def key(self, key: str) -> str:
        """What a dotted key is called now."""
        old = next((old for old in self._new if within(key, old)), "")
        return self._new.get(old, "") + key.removeprefix(old)

    def value(self, value: Any, key: str = "") -> Any:
        """What stands at ``key``, with today's keys, targets and interpolations inside it."""
        if isinstance(value, str):
            if key.endswith(TARGET):
                return current_target(value)
            return re.sub(r"(?<=\$\{)[\w.]+(?=\})", lambda found: self.key(found[0]), value)
        if not isinstance(value, Mapping):
            return value
        renewed = {}
        for name, inner in value.items():
            old, new = join(key, name), self.key(join(key, name))
            if new != old and (name := new.rpartition(".")[2]) in value:
                raise VlbrError(f"{old} is the old name of {new}; give only one of them")
            renewed[name] = self.value(inner, new)
        return renewed
