"""The command line as Hydra needs it, and Hydra's errors in one line."""

import argparse
import json
import re
from collections.abc import Sequence

from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from vlbr_torch.training.config.check import no_such_key
from vlbr_torch.training.config.job import config_groups
from vlbr_torch.training.config.tree import suggest

#: What composing a config can raise for a mistake in an override or a file.
CONFIG_ERRORS = (HydraException, OmegaConfBaseException, YAMLError)


def hydra_arguments(words: Sequence[str]) -> list[str]:
    """The overrides together and before the flags, with ``--trust`` as one of them."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--trust", action="append")
    own, others = parser.parse_known_args(words)
    overrides, flags = [], []
    for before, word in zip(["", *others], others, strict=False):
        is_path = before in ("--config-dir", "-cd", "--config-path", "-cp")
        if re.match(r"~|[^-].*=", word) and not is_path:
            overrides.append(hydra_override(word))
        else:
            flags.append(word)
    if own.trust:
        overrides.append(f"++trust={json.dumps(own.trust)}")
    return [*overrides, *flags]


def hydra_override(override: str) -> str:
    """An override that may add a key inside a stage: its signature says which keys there are.

    >>> [hydra_override(line) for line in ("coder.hours=1", "coder=state", "logger=null")]
    ['++coder.hours=1', 'coder=state', '~logger']
    """
    key, _, value = override.lstrip("+").partition("=")
    if key in config_groups() and value == "null":
        return f"~{key}"
    if key in config_groups() and re.fullmatch(r"true|false|[\d.]+", value):
        return f"{override.partition('=')[0]}='{value}'"  # so that Hydra lists the options
    is_setting = "." in key or value.startswith("{")
    if is_setting and not re.search(r"^~|^hydra\b|[@/]", key):
        return f"++{key}={value}"
    return override


def one_line(error: Exception) -> str:
    """An error's message, with the nearest right name where Hydra knows of a wrong one."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        return f"{group}={option}: no such option; {suggest(option, error.options)}"
    if unknown := re.match(r"Could not override '(\w+)'\.\nTo append to your config", str(error)):
        return no_such_key(unknown[1])
    if index := re.match(r"(?:invalid literal for int.*: |Index )'(.*)'", str(error)):
        return f"{index[1]}: no such key; the entries of a list have numbers"
    text = str(error).partition("Config search path:")[0].partition("See https://")[0]
    if isinstance(error, HydraException) and error.__cause__:
        text += ": " + str(error.__cause__).partition("\n")[0]
    return re.sub(r"\s+", " ", re.sub(r"(?<=\w)\n\t", ", ", text)).strip(": ")
