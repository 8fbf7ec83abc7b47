"""Checking every job before Hydra writes anything, and giving each its own folder."""

import hashlib
import itertools
import json
import re
import sys
from collections import Counter
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from vlbr_torch.errors import VlbrError
from vlbr_torch.training.config.check import check_job
from vlbr_torch.training.config.command_line import CONFIG_ERRORS, one_line
from vlbr_torch.training.config.job import Job

_LONGEST_NAME = 100


class Preflight(Callback):
    """The Hydra callback. It ends the program, since Hydra turns an exception into a warning."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        if not config.hydra.launcher._target_.endswith(".BasicLauncher"):
            sys.exit("vlbr: hydra/launcher would have no effect without --multirun")
        _checked_output(config, _overrides(config, "task"), 0)

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        sweeper: Any = OmegaConf.to_container(config.hydra.sweeper)
        params = [f"{key}={value}" for key, value in (sweeper.get("params") or {}).items()]
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        parsed = parser.parse_overrides([*params, *_overrides(config, "task")])
        overrides = {override.get_key_element(): override for override in parsed}
        outputs = []
        if sweeper["_target_"].endswith(".BasicSweeper"):  # others choose their jobs as they go
            jobs = itertools.product(*map(_choices, overrides.values()))
            outputs = [_checked_output(config, list(job), n) for n, job in enumerate(jobs)]

        # A job may run on another machine, so it is told through Hydra's own overrides.
        counts = Counter(outputs)
        alone = [number for number, output in enumerate(outputs) if counts[output] == 1]
        fixed = [key for key, override in overrides.items() if not override.is_sweep_override()]
        config.hydra.overrides.hydra.append(f"++hydra.sweep.jobs_with_own_output={alone}")
        config.hydra.overrides.hydra.append(f"++hydra.sweep.fixed_keys={json.dumps(fixed)}")


def separate_output(config: DictConfig, hydra: Any) -> None:
    """If other jobs of the sweep have this ``output``, move to a folder inside, as ``seed-1``."""
    lines: Any = OmegaConf.to_container(hydra.overrides.task)
    fixed = hydra.sweep.get("fixed_keys", ())
    swept = [line for line in lines if line.partition("=")[0] not in fixed]
    if not swept or hydra.job.num in hydra.sweep.get("jobs_with_own_output", ()):
        return
    exact = "_".join(line.lstrip("+").replace("=", "-", 1) for line in swept)
    name = re.sub(r"[^\w.-]+", "-", exact, flags=re.ASCII)[:_LONGEST_NAME]
    if name != exact:
        name = f"{name.rstrip('-')}-{hashlib.sha256(exact.encode()).hexdigest()[:6]}"
    unresolved: Any = OmegaConf.to_container(config)
    config.output = f"{unresolved['output']}/{name}"


def _checked_output(config: DictConfig, overrides: list[str], number: int) -> str:
    try:
        lines = [*_overrides(config, "hydra"), *overrides]
        job = Job.compose(config.hydra.job.config_name, lines, number, clock=config)
        check_job(job)
    except (VlbrError, *CONFIG_ERRORS) as error:
        sys.exit(f"vlbr: {one_line(error)}")
    return str(job.settings["output"])


def _overrides(config: DictConfig, kind: str) -> Any:
    return OmegaConf.to_container(config.hydra.overrides[kind])


def _choices(override: Override) -> list[str]:
    """The overrides of single jobs that one of a sweep stands for."""
    if not override.is_sweep_override():
        return [str(override.input_line)]
    return [f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()]
