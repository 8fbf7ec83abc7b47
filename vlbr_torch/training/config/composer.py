"""Hydra's composition."""

from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.default_element import ResultDefault
from hydra.core.override_parser.types import Override, OverrideType
from omegaconf import MISSING, DictConfig, ListConfig, OmegaConf, errors

from vlbr_torch.errors import VlbrError
from vlbr_torch.training.config.tree import select, suggest

_NOT_SETTINGS = ("hydra", "chosen")


class Composer(ConfigLoaderImpl):
    """Composes once, and remembers from what.

    Hydra has no public hook between reading the files and applying the overrides.

    Attributes:
        layers: What each file holds, by its path and package.
        before: The files merged.
        settings, groups: The overrides of values, and those of config groups.
    """

    def _parse_overrides_and_create_caching_repo(self, *args: Any, **keywords: Any) -> Any:
        parsed, repository = super()._parse_overrides_and_create_caching_repo(*args, **keywords)
        self.settings: list[Override] = []
        self.groups: list[Override] = []
        for each in parsed:
            if not (each.is_hydra_override() or each.is_sweep_override()):
                group = repository.group_exists(each.key_or_group)
                group = group and not isinstance(each.value(), dict)
                (self.groups if group else self.settings).append(each)
                if group and each.value() is None and not each.is_delete():
                    each.type = OverrideType.DEL  # `logger=null`
                elif group and not (each.is_delete() or isinstance(each.value(), str | list)):
                    advice = suggest(
                        str(each.value()), repository.get_group_options(each.key_or_group)
                    )
                    raise VlbrError(f"{each.input_line}: no such option; {advice}")
        return parsed, repository

    def _compose_config_from_defaults_list(
        self, defaults: list[ResultDefault], repo: Any
    ) -> DictConfig:
        load = super()._load_single_config
        self._files: dict[str, Any] = {_place(each): load(each, repo) for each in defaults}
        self.layers = {
            place: unresolved(file.config)
            for place, file in self._files.items()
            if not place.startswith("hydra/")
        }
        for each in self.settings:
            if not each.is_delete():
                each.type = OverrideType.FORCE_ADD  # the schema, not a `+`, says what is a key
        config = super()._compose_config_from_defaults_list(defaults, repo)
        self.before = unresolved(config)
        for key in (each.key_or_group for each in self.settings):
            outer, _, index = key.rpartition(".")
            if isinstance(select(self.before, outer), list) and not index.lstrip("-").isdigit():
                raise VlbrError(f"{key}: no such key; {outer} is a list")
        return config

    def _load_single_config(self, default: ResultDefault, repo: Any) -> Any:
        return self._files[_place(default)]


def unresolved(config: Any) -> dict[str, Any]:
    """The settings as plain containers, with their interpolations unresolved."""
    return {
        key: OmegaConf.to_container(value) if OmegaConf.is_config(value) else value
        for key, value in config.items_ex(resolve=False)
        if key not in _NOT_SETTINGS
    }


def resolved(config: DictConfig, *keys: str) -> dict[str, Any]:
    """All the settings, or these, resolved. What only a running job can know is `MISSING`."""

    def entry(node: Any, key: Any) -> Any:
        try:
            value = node[key]
        except (errors.MissingMandatoryValue, errors.InterpolationToMissingValueError):
            return MISSING
        except errors.OmegaConfBaseException as error:
            if "HydraConfig was not set" in str(error):
                return MISSING
            raise VlbrError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
        if isinstance(value, ListConfig):
            return [entry(value, index) for index in range(len(value))]
        return {k: entry(value, k) for k in value} if isinstance(value, DictConfig) else value

    wanted = [str(key) for key in config if key not in _NOT_SETTINGS and key in (keys or [key])]
    return {key: entry(config, key) for key in wanted}


def _place(default: ResultDefault) -> str:
    return f"{default.config_path}@{default.package}"
