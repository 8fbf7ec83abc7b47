"""The config of each job: composed, given a record of the user's choices, and checked."""

import re
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import MISSING, DictConfig, OmegaConf, errors, open_dict
from yaml import YAMLError

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import bundled
from vlbr_torch.training.config import resources
from vlbr_torch.training.config.check import Choice, check, references
from vlbr_torch.training.config.composer import Composer, resolved, unresolved
from vlbr_torch.training.config.sweep import Sweep
from vlbr_torch.training.config.tree import ABSENT, leaves, overlaps, select, suggest

resources.register()

#: Those of Hydra's values, known only once a job runs, that no two jobs share.
_OF_ONE_JOB = re.compile(r"output_dir|job\.(num|id|override_dirname)|sweep\.subdir")


class Loader(ConfigLoaderImpl):
    """Takes the place of Hydra's own. The config of each job is checked before any job starts."""

    _sweep: Sweep | None = None

    def load_configuration(
        self, config_name: str | None, overrides: list[str], run_mode: RunMode, *a: Any, **k: Any
    ) -> DictConfig:
        """The config, with the key ``chosen``: the dotted keys that the user has changed."""
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))  # for users' modules, behind all that is installed
        composer, config = self._compose(config_name, overrides, run_mode, *a, **k)
        if run_mode == RunMode.MULTIRUN:
            return config

        def replaces(override: Override) -> bool:
            others = [each for each in overrides if each != override.input_line]
            return unresolved(self._compose(config_name, others, run_mode)[1]) != raw

        def changes(key: str) -> bool:
            before = resolved(OmegaConf.create(composer.before), key.partition(".")[0])
            return select(before, key) != select(plain, key)

        raw, plain = unresolved(config), resolved(config)
        groups = [
            Choice(str(each.input_line), _group_keys(each, composer), partial(replaces, each))
            for each in composer.groups
            if each.key_or_group != "experiment"
        ]
        values = [
            Choice(key, [key], partial(changes, key) if moved else bool)
            for each in composer.settings
            for key, value in (() if each.is_delete() else leaves(each.value(), each.key_or_group))
            for moved in [select(composer.before, key) != value]
        ]
        with open_dict(config):
            config.chosen = plain["chosen"] = _chosen(raw, composer, groups)
        check(plain, raw, composer.before, [*groups, *values])
        return config

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> Any:
        """One job's config, with an ``output`` that no other job has."""
        hydra = master_config.hydra
        typed: Any = OmegaConf.to_container(hydra.overrides)
        sweeper = unresolved(hydra.sweeper)

        def output(overrides: list[str]) -> str:
            job = [*typed["hydra"], *overrides]
            config = self._compose(hydra.job.config_name, job, RunMode.RUN)[1]
            OmegaConf.copy_cache(master_config, config)
            return str(resolved(config, "output")["output"])

        if not self._sweep:
            params = [f"{key}={value}" for key, value in (sweeper.get("params") or {}).items()]
            parsed = OverridesParser.create(self).parse_overrides([*params, *typed["task"]])
            basic = sweeper["_target_"].endswith(".BasicSweeper")
            self._sweep = Sweep(parsed, output if basic else None)
        config = super().load_sweep_config(master_config, sweep_overrides)
        shared = str(resolved(config, "output")["output"])
        if shared == MISSING and not _OF_ONE_JOB.search(late := unresolved(config)["output"]):
            shared = late
        if shared != MISSING:
            config.output = self._sweep.folder(shared, sweep_overrides)
        return config

    def _compose(self, *args: Any, **keywords: Any) -> tuple[Composer, DictConfig]:
        composer = Composer(self.config_search_path)
        try:
            return composer, composer.load_configuration(*args, **keywords)
        except (HydraException, YAMLError, ValueError) as error:
            raise VlbrError(_explain(error, composer, self.list_groups(""))) from error


def compose(overrides: Sequence[str]) -> DictConfig:
    """The config that ``train.py`` makes of these overrides."""
    version.setbase("1.3")
    setup_globals()
    loader = Loader(create_config_search_path(str(bundled("conf"))))
    config = loader.load_configuration("config", list(overrides), RunMode.RUN)
    with open_dict(config):
        del config["hydra"]
    return config


def _group_keys(override: Override, composer: Composer) -> list[str]:
    group, package = override.key_or_group, override.package
    return [
        key
        for place, layer in composer.layers.items()
        if place.startswith(f"{group}/") and (not package or place.endswith(f"@{package}"))
        for key, _ in leaves(layer)
    ]


def _chosen(raw: dict[str, Any], composer: Composer, groups: Sequence[Choice]) -> list[str]:
    """The keys that differ from the groups' files, and those that refer to such a key."""
    usual = {
        key: value
        for place, layer in composer.layers.items()
        if not place.startswith("experiment/")
        for key, value in leaves(layer)
    }
    own = [key for key, value in leaves(raw) if usual.get(key, ABSENT) != value]
    moved = [*own, *(key for group in groups for key in group.keys)]
    return own + [
        key
        for key, value in leaves(raw)
        if key not in own and "${" in str(value)
        if any(overlaps(named, each) for named in references(raw, key) for each in moved)
    ]


def _explain(error: Exception, composer: Composer, groups: Sequence[str]) -> str:
    """Hydra's message in one line, with the nearest right name where there is one."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        return f"{group}={option}: no such option; {suggest(option, error.options)}"
    text = str(error).partition("Config search path:")[0].partition("See https://")[0]
    cause = error.__cause__ or error.__context__
    if isinstance(cause, errors.OmegaConfBaseException):
        text += f": {str(cause).splitlines()[0]}"
    text = re.sub(r"\s+", " ", re.sub(r"(?<=\w)\n\t", ", ", text)).strip(": ")
    for each in getattr(composer, "settings", ()):
        if (advice := suggest(each.key_or_group, groups)).startswith("did you mean experiment"):
            return f"{each.key_or_group}: no such key; {advice}"
    return text
