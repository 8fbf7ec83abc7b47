"""Several processes, sweeps, and SLURM's environment and signals, with toy stages."""

import os
import random
import signal
import sys
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir

from tests.training import toy
from tests.training.processes import finish, fork, loopback
from vlbr_torch import VlbrError
from vlbr_torch.cli import main as cli
from vlbr_torch.io.storage import bundled, load_model
from vlbr_torch.training.config import resources
from vlbr_torch.training.run import Run

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks, and imitates a cluster"),
    pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning"),
]

STAGES = "averaging", "note", "network"
TWO_NODES = {"strategy": "ddp", "num_nodes": 2}


def start(config, environment=(), happen=None, prepare=None):
    """A forked process that does the run."""

    def work():
        toy.happen = happen or toy.happen
        if prepare:
            prepare()
        Run(config).execute()

    return fork(work, environment)


def at(moment, number):
    return lambda *now: now == moment and signal.raise_signal(number)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    Run(toy.config(folder, *STAGES)).execute()
    return toy.identity(folder)


@pytest.fixture
def slurm(tmp_path):
    """The environment of one task of a job. Its `scontrol` only notes its arguments."""
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/requests\n')
    (tmp_path / "scontrol").chmod(0o755)

    def environment(node=0, nodes=1):
        own = {"JOB_ID": 4321, "JOB_NAME": "vlbr", "NODELIST": "127.0.0.1", "NTASKS_PER_NODE": 1}
        own |= {"NTASKS": nodes, "NNODES": nodes, "NODEID": node, "PROCID": node, "LOCALID": 0}
        path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
        return {f"SLURM_{key}": str(value) for key, value in own.items()} | {"PATH": path}

    return environment


def test_a_run_killed_twenty_times_ends_with_the_model_of_an_unbroken_one(tmp_path):
    """Each kill comes after a random number of calls, in training or in writing a file."""
    config, chance = (
        toy.config(tmp_path / "killed", "averaging", "note", ("network", {"steps": 90})),
        random.Random(0),
    )

    def fuse(count):
        def tick(*_):
            nonlocal count
            if (count := count - 1) <= 0:
                os.kill(os.getpid(), signal.SIGKILL)

        def prepare():
            toy.happen = tick
            sys.addaudithook(lambda event, _: event in ("os.rename", "os.mkdir") and tick())

        return prepare

    Run(config | {"output": str(tmp_path / "whole")}).execute()
    for _ in range(20):
        assert finish(start(config, prepare=fuse(chance.randint(1, 30)))) == [-signal.SIGKILL]
    toy.EVENTS.clear()
    Run(config).execute()
    assert toy.EVENTS[0][0] == "step" and toy.EVENTS[0][1] > 0
    assert toy.identity(tmp_path / "killed") == toy.identity(tmp_path / "whole")


def test_a_second_run_in_the_same_folder_is_refused_until_the_first_has_gone(unbroken, tmp_path):
    config = toy.config(tmp_path, *STAGES)
    first = start(config, happen=at(("step", 3), signal.SIGSTOP))
    os.waitpid(first.pid, os.WUNTRACED)
    try:
        with pytest.raises(VlbrError, match="another run is using it"):
            Run(config).execute()
    finally:
        first.kill()
        first.join()
    Run(config).execute()
    assert toy.identity(tmp_path) == unbroken


def test_slurm_s_warning_saves_and_requeues_and_no_stage_takes_another_s_checkpoint(
    slurm, unbroken, tmp_path, monkeypatch
):
    config = toy.config(tmp_path, *STAGES)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("as Lightning leaves it for another module")
    array = {"SLURM_ARRAY_JOB_ID": "4300", "SLURM_ARRAY_TASK_ID": "7"}
    for moment, own in (("gather", 1), {}), (("step", 6), array):
        job = start(config, slurm() | own, at(moment, signal.SIGUSR1))
        assert finish(job) == [128 + signal.SIGUSR1]
    assert (tmp_path / "requests").read_text() == "requeue 4321\nrequeue 4300_7\n"
    assert finish(start(config, slurm(), at(("step", 6), signal.SIGKILL))) == [0]
    assert toy.identity(tmp_path) == unbroken


def test_under_submitit_a_preempted_job_saves_before_it_is_requeued(slurm, unbroken, tmp_path):
    submitit = pytest.importorskip("submitit")

    def take_signals():
        job = submitit.helpers.DelayedSubmission(print)
        job.set_timeout(120, 3)
        submitit.JobEnvironment()._handle_signals(None, job)

    def preempt(*now):
        at(("step", 3), signal.SIGTERM)(*now)
        at(("step", 6), signal.SIGUSR2)(*now)

    config, environment = toy.config(tmp_path, *STAGES), slurm() | {"SUBMITIT_EXECUTOR": "slurm"}
    assert finish(start(config, environment, preempt, take_signals)) == [255]
    assert (tmp_path / "requests").read_text() == "requeue 4321\n"
    assert finish(start(config, environment, at(("step", 6), signal.SIGKILL), take_signals)) == [0]
    assert toy.identity(tmp_path) == unbroken


def test_two_nodes_stop_together_and_go_on_to_the_same_model(slurm, tmp_path):
    whole, broken = (toy.config(tmp_path / name, *STAGES, trainer=TWO_NODES) for name in "ab")
    meeting = loopback()
    nodes = [start(whole, meeting | {"NODE_RANK": str(node)}) for node in range(2)]
    assert finish(*nodes) == [0, 0]
    parts = load_model(tmp_path / "a/model").parts
    assert parts["network"].config["ranks"] == 2 and parts["mean"].tensors["mean"] == 28 * 1.75

    for happen, status in (at(("step", 4), signal.SIGTERM), 128 + signal.SIGTERM), (None, 0):
        meeting = loopback()
        tasks = start(broken, meeting | slurm(0, 2)), start(broken, meeting | slurm(1, 2), happen)
        assert finish(*tasks) == [status] * 2
    assert toy.identity(tmp_path / "b") == toy.identity(tmp_path / "a")


def test_tasks_that_do_not_match_the_devices_are_refused(slurm, tmp_path, monkeypatch):
    with pytest.raises(VlbrError, match="MASTER_ADDR"):
        Run(toy.config(tmp_path, "note", trainer=TWO_NODES)).execute()
    for name, value in slurm(0, 2).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(VlbrError, match="SLURM has 2 tasks and the trainer 1 devices"):
        Run(toy.config(tmp_path, "note")).execute()


def test_the_slurm_preset_asks_for_the_trainer_s_nodes_tasks_and_gpus():
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    overrides = ["hydra/launcher=slurm", "trainer=ddp", "trainer.num_nodes=3", "trainer.devices=4"]
    resources.register()
    with initialize_config_dir(str(bundled("conf")), version_base="1.3"):
        config = compose("config", ["experiment=tokuda", *overrides], return_hydra_config=True)
    asked = config.hydra.launcher
    assert (asked.nodes, asked.tasks_per_node, asked.gpus_per_node) == (3, 4, None)
    config.trainer.accelerator = "gpu"
    assert asked.gpus_per_node == 4 and asked.max_num_timeout > 0


def test_a_sweep_under_ddp_with_a_flag_last_and_a_module_in_the_current_folder(tmp_path):
    (tmp_path / "my_stages.py").write_text(Path(toy.__file__).read_text())
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/toy.yaml").write_text(
        "# @package _global_\nstages: [network]\nnetwork: {_target_: my_stages.network, steps: 2}"
    )

    def command():
        os.chdir(tmp_path)
        cli.main(["train", "experiment=toy", "-m", "trainer=ddp,cpu", "--config-dir", "mine"])

    assert finish(fork(command)) == [0]
    for trainer, ranks in ("ddp", 2), ("cpu", 1):
        model = load_model(tmp_path / f"runs/model/trainer-{trainer}/model")
        assert model.parts["network"].config["ranks"] == ranks
