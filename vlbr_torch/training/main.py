"""The entry point of ``train.py`` and ``vlbr train``."""

import argparse
import json
import os
import sys
from collections.abc import Sequence
from typing import Any, cast
from unittest.mock import patch

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, errors

from vlbr_torch.errors import VlbrError, describe
from vlbr_torch.io.storage import bundled
from vlbr_torch.training.config.loader import Loader, compose
from vlbr_torch.training.run import Run
from vlbr_torch.training.runtime.fitting import quieten
from vlbr_torch.training.runtime.secrets import with_references
from vlbr_torch.training.runtime.stops import OUT_OF_TIME, Stopped


def open_run(overrides: Sequence[str] = ()) -> Run:
    """The run that ``train.py`` would make of these Hydra overrides, not yet executed."""
    return _run(compose(overrides))


def main() -> None:
    """Train a model. The command line holds Hydra's overrides and flags, in any order."""
    try:
        with (
            patch("hydra._internal.hydra.ConfigLoaderImpl", Loader),
            patch.object(sys, "argv", [sys.argv[0], *_for_hydra(sys.argv[1:])]),
            patch.dict(os.environ, HYDRA_FULL_ERROR="1"),  # errors come here, to be put in a line
        ):
            _job()
    except Stopped as stop:
        print(f"vlbr: {stop}", file=sys.stderr)
        raise
    except (VlbrError, HydraException, errors.OmegaConfBaseException) as error:
        sys.exit(f"vlbr: {' '.join(str(error).split())}")
    except OSError as error:
        if not error.filename:
            raise
        sys.exit(f"vlbr: {error.filename}: {describe(error)}")


@hydra.main(str(bundled("conf")), "config", version_base="1.3")
def _job(config: DictConfig) -> None:
    quieten()
    swept, launcher = HydraConfig.get().mode == RunMode.MULTIRUN, HydraConfig.get().launcher
    try:
        if not (swept or launcher._target_.endswith(".BasicLauncher")):
            raise VlbrError("hydra/launcher would have no effect without --multirun")
        run = _run(config)
        model = run.execute()
    except Stopped as stop:
        if swept and stop.cause == OUT_OF_TIME:  # the other jobs still have their time
            raise VlbrError(str(stop)) from None
        raise
    except VlbrError as error:
        if swept:
            raise
        sys.exit(f"vlbr: {error}")  # Hydra would add a line
    if run.is_writer:
        print(f"The model is in {model}")


def _for_hydra(words: list[str]) -> list[str]:
    """The overrides together, as Hydra's parser needs them, and ``--trust`` as an override."""
    parser: argparse.ArgumentParser = get_args_parser()
    parser.add_argument("--trust", action="append")
    found = parser.parse_intermixed_args(words)
    own = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    own.add_argument("--trust", action="append")
    flags = own.parse_known_args(words)[1]
    for each in found.overrides:
        flags.remove(each)
    trust = [f"trust={json.dumps(found.trust)}"] if found.trust else []
    return [*found.overrides, *trust, *flags]


def _run(config: DictConfig) -> Run:
    try:
        plain = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except errors.MissingMandatoryValue as error:
        raise VlbrError(f"{error.full_key}: needs a value") from error
    except errors.OmegaConfBaseException as error:
        raise VlbrError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
    return Run(with_references(config, cast(dict[str, Any], plain)))
