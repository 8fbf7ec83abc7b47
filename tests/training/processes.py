"""Forked processes, which spare a test the ten seconds of importing Lightning again."""

import multiprocessing
import os

import torch
from lightning_fabric.plugins.environments.lightning import find_free_network_port

from vlbr_torch.training.main import open_run


def fork(work, environment=()):
    """A process that calls ``work`` on one thread, with these variables set."""

    def run():
        torch.set_num_threads(1)
        os.environ.update(environment)
        work()

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    return process


def finish(*processes):
    """Their exit statuses."""
    for process in processes:
        process.join(600)
        process.kill()
    return [process.exitcode for process in processes]


def loopback():
    """The variables by which ranks meet on this machine."""
    port = str(find_free_network_port())
    return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}


def execute_on_two_ranks(overrides):
    """Do a run under DDP, with both ranks started from outside, as by torchrun."""
    run, meeting = open_run([*overrides, "trainer=ddp"]), loopback()
    ranks = [fork(run.execute, meeting | {"LOCAL_RANK": rank}) for rank in "01"]
    assert finish(*ranks) == [0, 0]
