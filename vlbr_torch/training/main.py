"""The entry point of ``train.py`` and ``vlbr train``."""

import os
import sys
from collections.abc import Sequence

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from vlbr_torch.errors import VlbrError, describe
from vlbr_torch.io.storage import bundled
from vlbr_torch.training.config import resources
from vlbr_torch.training.config.check import check_job
from vlbr_torch.training.config.command_line import (
    CONFIG_ERRORS,
    hydra_arguments,
    hydra_override,
    one_line,
)
from vlbr_torch.training.config.job import Job
from vlbr_torch.training.config.preflight import separate_output
from vlbr_torch.training.run import Run
from vlbr_torch.training.runtime.fitting import quieten
from vlbr_torch.training.runtime.secrets import with_references
from vlbr_torch.training.runtime.stops import OUT_OF_TIME, Stopped

resources.register()


@hydra.main(config_path=str(bundled("conf")), config_name="config", version_base="1.3")
def train(config: DictConfig) -> None:
    """Do one job: a single run, or one of a sweep."""
    quieten()
    in_sweep = HydraConfig.get().mode == RunMode.MULTIRUN
    try:
        if in_sweep:
            separate_output(config, HydraConfig.get())
        run = _checked_run(Job(config, HydraConfig.get()))
        model = run.execute(in_sweep)
    except Stopped as stop:
        if in_sweep and stop.cause == OUT_OF_TIME:  # the other jobs still have their time
            raise VlbrError(str(stop)) from None
        raise
    except VlbrError as error:
        if in_sweep:
            raise
        sys.exit(f"vlbr: {error}")  # Hydra would add a line
    if run.is_writer:
        print(f"The model is in {model}")


def main() -> None:
    """Train a model. The command line holds Hydra's overrides and flags, in any order."""
    sys.argv[1:] = hydra_arguments(sys.argv[1:])
    os.environ["HYDRA_FULL_ERROR"] = "1"  # errors come here, to be put in one line
    try:
        train()
    except Stopped as stop:
        print(f"vlbr: {stop}", file=sys.stderr)
        raise
    except (VlbrError, *CONFIG_ERRORS) as error:
        sys.exit(f"vlbr: {one_line(error)}")
    except (ValueError, TypeError) as error:
        if HydraConfig.initialized():  # before that, it is Hydra's complaint about the config
            raise
        sys.exit(f"vlbr: {one_line(error)}")
    except OSError as error:
        if not error.filename:
            raise
        sys.exit(f"vlbr: {error.filename}: {describe(error)}")


def open_run(overrides: Sequence[str] = ()) -> Run:
    """The run that ``train.py`` would make of these Hydra overrides, not yet executed."""
    with hydra.initialize_config_dir(str(bundled("conf")), version_base="1.3"):
        try:
            job = Job.compose("config", [*map(hydra_override, overrides)])
        except (*CONFIG_ERRORS, ValueError, TypeError) as error:
            raise VlbrError(one_line(error)) from error
        return _checked_run(job)


def _checked_run(job: Job) -> Run:
    check_job(job)
    return Run(with_references(job.config, job.settings))
