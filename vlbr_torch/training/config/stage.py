"""A stage as the run sees it: its function, its options, and what it says about itself.

A stage is a plain function, ``def train(run: Run, steps: int, recipe: Recipe) -> None``. Its
signature is the schema of its key in the config, and a dataclass arrives as an instance.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.plugins import TARGET
from vlbr_torch.training.config.schema import arguments, locate
from vlbr_torch.training.config.tree import suggest

_T = TypeVar("_T")
_Function = TypeVar("_Function", bound=Callable[..., None])

HOUSEKEEPING = "housekeeping"
#: The type of an option that cannot change a stage's result, as in ``Housekeeping[int]``.
Housekeeping = Annotated[_T, HOUSEKEEPING]

#: What the aligner leaves in the run's folder, for the stages after it.
ALIGNMENTS = "alignments.jsonl"

_PRECISIONS = {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}


@dataclass(frozen=True)
class Traits:
    """What a stage's function does besides adding parts.

    Attributes:
        recordings: Whether it reads the corpus.
        trainer: Whether it calls `Run.fit`.
        copies: Whether it only copies from other runs. Those can change, so it is always done.
        leaves: Files and folders that it writes in the run's folder. They are stored with it.
        needs: Options that it reads only if another has a certain value, each with those two.
        shared: Whether the jobs of a sweep do it once between them, if their inputs are the same.
        check: Called as the stage is, but before the run's first stage, to refuse what would fail.
    """

    recordings: bool = True
    trainer: bool = True
    copies: bool = False
    leaves: Sequence[str] = ()
    needs: Mapping[str, tuple[str, Any]] = field(default_factory=dict)
    shared: bool = False
    check: Callable[..., None] | None = None

    def __call__(self, function: _Function) -> _Function:
        """Decorate a stage's function."""
        function.traits = self  # type: ignore[attr-defined]
        return function


class Stage:
    """The stage at the key ``name`` of a resolved config."""

    def __init__(self, config: Mapping[str, Any], name: str) -> None:
        if name not in (known := stage_names(config)):
            raise VlbrError(f"stages: {name} is no key with a {TARGET}; {suggest(name, known)}")
        self.name, self.options = name, dict(config[name])
        self.target = self.options.pop(TARGET)
        self.function = locate(self.target, name)
        self.traits: Traits = getattr(self.function, "traits", Traits())
        if "precision" in self.options and (precision := trainer_precision(config)):
            self.options["precision"] = precision

    @property
    def foreign(self) -> bool:
        """Whether it is a user's, and so may use the trainer and the config in any way."""
        return not self.target.startswith("vlbr_torch.")

    @property
    def may_train_network(self) -> bool:
        """Whether precision, validation and step checkpoints can mean anything to it."""
        return self.traits.trainer and (self.foreign or "precision" in self.options)

    def arguments(self) -> dict[str, Any]:
        """The keywords of its function."""
        return arguments(self.function, self.options, self.name, skip=1)


def stage_names(config: Mapping[str, Any]) -> list[str]:
    """The keys that ``stages`` can list."""
    return [key for key, value in config.items() if isinstance(value, Mapping) and TARGET in value]


def listed_stages(config: Mapping[str, Any]) -> list[Stage]:
    """The stages that the run does, in order."""
    return [Stage(config, str(name)) for name in config["stages"]]


def trainer_precision(config: Mapping[str, Any]) -> str | None:
    """``trainer.precision`` by its full name, if it is set."""
    precision = config["trainer"].get("precision")
    return None if precision is None else _PRECISIONS.get(str(precision), str(precision))
