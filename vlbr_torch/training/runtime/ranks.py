"""The processes of a run under DDP, which do all of its stages together.

Lightning would start them at the first Trainer, by running the command line again. That repeats a
whole sweep, and until then each of a cluster's tasks would take itself for the only one.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch import distributed

from vlbr_torch.errors import VlbrError

_T = TypeVar("_T")

#: One rank may analyse a whole corpus while the others wait.
_PATIENCE = timedelta(days=7)
#: Seconds in which the first rank should notice that another has gone.
_GRACE = 20


class Ranks:
    """One process, until `joined`. Its messages go by Gloo, so that no GPU waits for them."""

    def __init__(self) -> None:
        self.rank, self.size = 0, 1
        self._group: Any = None

    def wait(self) -> None:
        """Go on when every rank has come this far."""
        if self._group:
            distributed.barrier(self._group)

    def first(self, value: _T) -> _T:
        """The value that the first rank gives."""
        values = [value]
        if self._group:
            distributed.broadcast_object_list(values, 0, self._group, torch.device("cpu"))
        return values[0]

    def largest(self, value: int) -> int:
        """The largest value that any rank gives."""
        if self._group:
            distributed.all_reduce(
                found := torch.tensor(value), distributed.ReduceOp.MAX, self._group
            )
            return int(found)
        return value

    @contextmanager
    def joined(self, trainer: pl.Trainer, config: Mapping[str, Any]) -> Iterator[None]:
        """Connect the processes that this Trainer needs, starting those that no cluster has."""
        _check(trainer)
        strategy = trainer.strategy
        if not isinstance(strategy, DDPStrategy):
            yield
            return
        with _children(strategy, config):
            strategy.setup_environment()
            self.rank, self.size = strategy.global_rank, strategy.world_size
            self._group = distributed.new_group(backend="gloo", timeout=_PATIENCE)
            yield
            self.wait()

    def leave(self) -> None:
        """Disconnect, so that the next job of a sweep can start afresh."""
        if self._group:
            self._group = None
            distributed.destroy_process_group()


def _check(trainer: pl.Trainer) -> None:
    wanted, strategy = trainer.num_devices * trainer.num_nodes, trainer.strategy
    if SLURMEnvironment.detect() and (tasks := int(os.environ["SLURM_NTASKS"])) != wanted:
        raise VlbrError(
            f"SLURM has {tasks} tasks and the trainer {wanted} devices in all; "
            "ask for --ntasks-per-node=trainer.devices and --nodes=trainer.num_nodes"
        )
    if strategy.launcher and (
        type(strategy) is not DDPStrategy or strategy._start_method != "popen"
    ):
        raise VlbrError("trainer.strategy: several processes can only work together as ddp")
    by_hand = isinstance(getattr(strategy, "cluster_environment", None), LightningEnvironment)
    if trainer.num_nodes > 1 and not (isinstance(strategy, DDPStrategy) and not by_hand):
        needed = {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"}
        if not by_hand or not needed <= os.environ.keys():
            raise VlbrError(
                f"trainer.num_nodes needs trainer=ddp, and SLURM or {', '.join(sorted(needed))}"
            )


@contextmanager
def _children(strategy: DDPStrategy, config: Mapping[str, Any]) -> Iterator[None]:
    cluster = strategy.cluster_environment
    assert cluster
    if cluster.creates_processes_externally:
        yield
        return
    before = dict(os.environ)
    # With a LOCAL_RANK, Lightning takes the processes as given.
    os.environ.update(
        MASTER_ADDR=cluster.main_address, MASTER_PORT=str(cluster.main_port), LOCAL_RANK="0"
    )
    children: list[subprocess.Popen[bytes]] = []
    over = threading.Event()
    try:
        children += (_start(rank, config) for rank in range(1, strategy.num_processes))
        threading.Thread(target=_watch, args=(children, over), daemon=True).start()
        yield
        for child in children:
            child.wait()
    except RuntimeError as error:
        over.wait(1)  # a lost connection is known before the process's end is
        if failure := _failure(children):
            raise VlbrError(failure) from error
        raise
    finally:
        over.set()
        for child in children:
            child.kill()
            child.wait()
        for name in os.environ.keys() - before.keys():
            del os.environ[name]


def _start(rank: int, config: Mapping[str, Any]) -> "subprocess.Popen[bytes]":
    # -P keeps the current folder, where anything may lie, off the path for imports.
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", "vlbr_torch.training.rank", str(os.getpid())],
        stdin=subprocess.PIPE,
        env=os.environ | {"LOCAL_RANK": str(rank), "PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,  # Ctrl-C goes to the first rank, which tells the others
    )
    assert child.stdin
    with child.stdin:
        child.stdin.write(json.dumps(config, default=str).encode())
    return child


def _failure(children: list["subprocess.Popen[bytes]"]) -> str | None:
    for rank, child in enumerate(children, 1):
        if status := child.poll():
            return f"the process of local rank {rank} ended with status {status}"
    return None


def _watch(children: list["subprocess.Popen[bytes]"], over: threading.Event) -> None:
    """End this process if it hangs, waiting for one that has died."""
    while not over.wait(1):
        if (failure := _failure(children)) and not over.wait(_GRACE):
            print(f"vlbr: {failure}", file=sys.stderr, flush=True)
            os._exit(1)
