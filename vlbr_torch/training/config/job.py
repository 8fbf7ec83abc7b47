"""The settings of one Hydra job, and what its overrides have changed."""

import json
from collections.abc import Sequence
from typing import Any, cast

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import ConfigCompositionException, HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import bundled
from vlbr_torch.training.config.tree import leaves

_ABSENT = object()


class Job:
    """A composed config and its ``hydra`` node. Hydra must be initialised, to compose variants.

    Attributes:
        config, hydra: As Hydra composed them.
        unresolved: The config as plain containers, with its interpolations as they were written.
        settings: The same, resolved, and with the key ``chosen``: the dotted keys whose values
            are not those of the groups' files.
        values, groups: The overrides that set a value, and those that pick from a config group.
    """

    def __init__(self, config: DictConfig, hydra: Any) -> None:
        self.hydra, self.config = hydra, config
        self.unresolved = _plain(config, resolve=False)
        try:
            self.settings = _plain(config, resolve=True)
        except MissingMandatoryValue as error:
            raise VlbrError(f"{error.full_key}: needs a value") from error
        except OmegaConfBaseException as error:
            raise VlbrError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
        self.settings["chosen"] = self._chosen()

        self._lines = _plain(hydra.overrides, resolve=False)
        self.values: list[Override] = []
        self.groups: list[Override] = []
        groups = {*config_groups(), *hydra.runtime.choices}
        for override in OverridesParser.create().parse_overrides(self._lines["task"]):
            is_group = override.get_key_element().lstrip("+~") in groups
            if is_group and not isinstance(override.value(), dict):
                self.groups.append(override)
            else:
                self.values.append(override)

    @classmethod
    def compose(
        cls, config_name: str, overrides: Sequence[str], number: int = 0, clock: Any = None
    ) -> "Job":
        """The job that Hydra would make, with stand-ins for what is only known once it runs.

        Args:
            number: Its place in a sweep.
            clock: A config with which it shares the time of ``${now:...}``.
        """
        config = compose(config_name, list(overrides), return_hydra_config=True)
        config.hydra.job.num = config.hydra.job.id = number
        config.hydra.runtime.output_dir = f"job-{number}"
        HydraConfig.instance().set_config(config)  # for `${hydra:...}`
        own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        if clock is not None:
            OmegaConf.set_cache(own, OmegaConf.get_cache(clock))
        return cls(own, config.hydra)

    def changed_by(self, override: Override) -> list[str]:
        """The dotted keys whose resolved values would be others without this override."""
        try:
            before = dict(leaves(_plain(self.without([override]), resolve=True)))
        except (HydraException, OmegaConfBaseException):
            return ["stages"]  # without it, nothing would run
        after = dict(leaves({key: self.settings[key] for key in self.unresolved}))
        keys = [key for key, value in (before | after).items() if value != {}]
        return [key for key in keys if before.get(key, _ABSENT) != after.get(key, _ABSENT)]

    def without(self, overrides: Sequence[Override]) -> DictConfig:
        """The config as it would be if these overrides had not been given."""
        dropped = {override.input_line for override in overrides}
        kept = [line for line in self._lines["task"] if line not in dropped]
        config = compose(self.hydra.job.config_name, [*self._lines["hydra"], *kept])
        OmegaConf.copy_cache(self.config, config)  # the same `${now:...}`
        return config

    def _chosen(self) -> list[str]:
        picks = [
            f"+{group}='{option}'"
            for group, option in self.hydra.runtime.choices.items()
            if option and group != "experiment" and not group.startswith("hydra/")
        ]
        usual = self._group_files(picks)

        def usual_value(key: str) -> Any:
            return OmegaConf.select(usual, key, default=_ABSENT, throw_on_resolution_failure=False)

        options = [(key, value) for key, value in leaves(self.settings) if "." in key]
        return [key for key, value in options if usual_value(key) != value]

    def _group_files(self, picks: Sequence[str]) -> DictConfig:
        """What these options of groups hold, with no experiment and no override on top."""
        search_path = f"hydra.searchpath={json.dumps(list(self.hydra.searchpath))}"
        try:
            return compose(None, [search_path, *picks])
        except ConfigCompositionException:
            # One file picks another itself. If it overrides a group, it counts as an experiment.
            alone = [self._group_files([pick]) for pick in picks if len(picks) > 1]
            return cast(DictConfig, OmegaConf.merge({}, *(_plain(one, False) for one in alone)))


def config_groups() -> set[str]:
    """The package's own config groups."""
    return {path.name for path in bundled("conf").iterdir() if path.is_dir()} - {"hydra"}


def _plain(config: DictConfig, resolve: bool) -> dict[str, Any]:
    plain = OmegaConf.to_container(config, resolve=resolve, throw_on_missing=resolve)
    return cast(dict[str, Any], plain)
