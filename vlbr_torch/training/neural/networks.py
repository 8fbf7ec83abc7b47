"""The networks' settings in a config, and a network made from them or taken over from the run."""

import fnmatch
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import nn

from vlbr_torch.bitstream.limits import LEARNED_MAX_LEVEL, VOICE_SIZE
from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.network import StoredNetwork
from vlbr_torch.parts import Parts
from vlbr_torch.training.run import Run

Network = TypeVar("Network", bound=StoredNetwork)

#: Settings that change no weight's shape or meaning, so that a trained network can take new ones.
_TUNABLE = (
    "prior_weight",
    "bigram_weight",
    "insertion_cost",
    "sharpening",
    "periodicity",
    "change",
    "blank_notes",
)


@dataclass(frozen=True)
class RecognizerSettings:
    """See `PhoneRecognizer`."""

    width: int
    lags: Sequence[int]
    prior_weight: float
    bigram_weight: float
    insertion_cost: float


@dataclass(frozen=True)
class EncoderSettings:
    """See `TransformEncoder`."""

    width: int
    lags: Sequence[int]
    change: int
    blank_notes: bool = False
    backbone: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class GeneratorSettings:
    """See `TransformGenerator`."""

    width: int
    lags: Sequence[int]
    sharpening: float
    periodicity: float
    detail_depth: int
    voice_size: int
    backbone: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not (0 < self.detail_depth <= LEARNED_MAX_LEVEL and 0 < self.voice_size <= VOICE_SIZE):
            raise VlbrError(
                f"a stream holds {LEARNED_MAX_LEVEL} codes and {VOICE_SIZE} voice values"
            )


def new_or_stored(
    run: Run, part: str, kind: type[Network], settings: Mapping[str, Any], chosen: Collection[str]
) -> Network:
    """A new network with these ``settings``, or the run's ``part`` to go on from.

    The settings that the user has ``chosen`` must all take effect.
    """
    if part not in run.parts:
        unused = {"width", "lags"} & set(chosen)
        if settings.get("backbone") and unused:
            raise VlbrError(f"the {part}'s {min(unused)} has no effect beside a backbone")
        return kind(**settings, phone_count=len(run.phone_set))
    network = stored(run, part, kind)
    for name in sorted(chosen):
        if name in _TUNABLE:
            network.options[name] = settings[name]
        elif settings.get(name) != network.options.get(name):
            raise VlbrError(
                f"this stage goes on training a {part} whose {name} is "
                f"{network.options.get(name)}, and cannot make that {settings.get(name)}"
            )
    return network


def stored(run: Run, part: str, kind: type[Network]) -> Network:
    """The network that an earlier stage has left, which must be of the design that trains."""
    if part not in run.parts:
        raise VlbrError(f"the model has no {part} yet; list the stage that makes it first")
    network = Parts(run.parts)[part]
    if not isinstance(network, kind):
        raise VlbrError(
            f"the model's {part} is of the kind {run.parts[part].config['kind']!r}, which cannot "
            "be trained here; start from general-2, or from a model of experiment=small"
        )
    return network


def store(run: Run, part: str, network: StoredNetwork) -> None:
    """Put a trained network into the run's model, unrounded. What is unchanged keeps its bytes."""
    run.parts[part] = network.to_part(rounded=False, origin=run.parts.get(part))


def chosen_under(run: Run, key: str) -> set[str]:
    """The settings that the user chose within ``key`` of the running stage."""
    prefix = f"{key}."
    inner = (name.removeprefix(prefix) for name in run.chosen if name.startswith(prefix))
    return {name.partition(".")[0] for name in inner}


def freeze(module: nn.Module, patterns: Sequence[str]) -> None:
    """Keep the weights whose names match from being trained."""
    weights = dict(module.named_parameters())
    for pattern in patterns:
        # A user's backbone has neither blocks nor a projection, and is frozen as a whole.
        backbone_pattern = re.sub(r"\.(blocks|project)\..*", ".*user.*", pattern)
        names = fnmatch.filter(weights, pattern) or fnmatch.filter(weights, backbone_pattern)
        if not names:
            raise VlbrError(f"frozen: no weight's name matches {pattern}")
        for name in names:
            weights[name].requires_grad_(False)
