"""The networks' settings in a config, and a network made from them or taken over from the run."""

import fnmatch
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import nn

from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Sizes
from vlbr_torch.models.neural.network import StoredNetwork
from vlbr_torch.training.run import Run

Network = TypeVar("Network", bound=StoredNetwork)

#: Settings that change no weight's shape or meaning.
_TUNABLE = (
    "prior_weight",
    "bigram_weight",
    "insertion_cost",
    "sharpening",
    "periodicity",
    "personal",
    "change",
)


@dataclass(frozen=True)
class RecognizerSettings:
    """See `HybridRecognizer`."""

    width: int
    dilations: Sequence[int]
    prior_weight: float
    bigram_weight: float
    insertion_cost: float


@dataclass(frozen=True)
class EncoderSettings:
    """See `NeuralEncoder`."""

    width: int
    dilations: Sequence[int]
    personal: bool
    backbone: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class GeneratorSettings:
    """See `NeuralGenerator`."""

    width: int
    dilations: Sequence[int]
    fine_width: int
    fine_dilations: Sequence[int]
    sharpening: float
    periodicity: float
    backbone: Mapping[str, Any] | None = None
    detail_depth: int = Sizes.detail_depth
    voice_size: int = Sizes.voice_size


def network(
    run: Run, part: str, kind: type[Network], settings: Mapping[str, Any], chosen: Collection[str]
) -> Network:
    """A new network, or the run's ``part`` to go on from.

    Of the ``settings``, those that the user has ``chosen`` must all take effect.
    """
    if part not in run.parts:
        if settings.get("backbone") and (unused := {"width", "dilations", "lags"} & set(chosen)):
            raise VlbrError(f"the {part}'s {min(unused)} has no effect beside a backbone")
        return kind(**settings)
    stored = kind.from_part(run.parts[part])
    for name in sorted(chosen):
        if name in _TUNABLE:
            stored.options[name] = settings[name]
        elif settings[name] != stored.options[name]:
            raise VlbrError(
                f"this stage goes on training a {part} whose {name} is {stored.options[name]}, "
                f"and cannot make that {settings[name]}"
            )
    return stored


def chosen_under(run: Run, key: str) -> set[str]:
    """The settings that the user chose within ``key`` of the running stage."""
    paths = (each.split(".") for each in run.chosen)
    return {path[1] for path in paths if path[0] == key and len(path) > 1}


def freeze(module: nn.Module, patterns: Sequence[str]) -> None:
    """Keep the weights whose names match from being trained."""
    weights = dict(module.named_parameters())
    for pattern in patterns:
        # A user's backbone has neither blocks nor a projection, and stays as a whole.
        whole = re.sub(r"\.(blocks|project)\..*", ".*user.*", pattern)
        names = fnmatch.filter(weights, pattern) or fnmatch.filter(weights, whole)
        if not names:
            raise VlbrError(f"frozen: no weight's name matches {pattern}")
        for name in names:
            weights[name].requires_grad_(False)
