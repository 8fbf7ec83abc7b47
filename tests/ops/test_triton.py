"""The Triton kernels, as far as a machine without a GPU can try them.

The interpreter lets much pass that the compiler refuses, so they go through both.
"""

import os
import subprocess
import sys
from importlib.util import find_spec
from itertools import islice
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from benchmarks import launches
from tests.ops import cases, interpreted
from vlbr_torch.ops import kernels

pytestmark = pytest.mark.skipif(not find_spec("triton"), reason="needs Triton")

KERNELS = {"_forward", "_hand_back", "_gather_rewards", "_traceback", "_solve", "_gradients"}


def test_interpreted_they_give_the_values_and_gradients_of_pytorch():
    command = [sys.executable, "-W", "ignore", "-m", interpreted.__name__]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    launched = [set(line.split("\t")[1:]) for line in done.stdout.splitlines()]
    assert all(launched) and set.union(*launched) == KERNELS


@pytest.mark.parametrize(
    ("capability", "dtype", "count"), [(80, torch.float64, 3), (90, torch.float32, 9)], ids=str
)
def test_they_compile(capability, dtype, count, monkeypatch, tmp_path):
    """Each variant of a kernel takes half a second, so only one target gets them all."""
    from triton.backends.compiler import GPUTarget
    from triton.runtime import driver

    # Triton keeps its compiled kernels by device, so each capability is a device of that number.
    stand_in = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    compiled = {}

    def compile_only(kernel, programs, *arguments, **options):
        binary = kernel.warmup(*arguments, grid=(programs,), **options)
        compiled[kernel.fn.__name__] = binary.asm
        assert binary.metadata.shared <= 48 * 1024

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(driver, "_active", stand_in)
    monkeypatch.setattr(kernels, "TRITON_DEVICES", {"cpu"})
    monkeypatch.setattr(kernels, "launch", compile_only)
    with kernels.use_triton():
        for _, function, inputs in islice(interpreted.calls(dtype), count):
            interpreted.results(function, inputs)
    assert set(compiled) == KERNELS
    assert all(
        f".target sm_{capability}" in asm["ptx"] and asm["cubin"] for asm in compiled.values()
    )


@pytest.mark.parametrize("work", launches.WORK, ids=lambda work: work.name)
def test_the_launches_stay_within_their_limits_at_any_length(work, gpu):
    with kernels.use_triton():
        short, long = (launches.count(work, gpu, batch=2, frames=frames) for frames in (20, 90))
    assert short == long
    assert short[0] <= work.limits[0] and max(short) <= work.limits[1]


@pytest.mark.parametrize("name", [name for name in cases.AUTOMATIC if name.endswith("None")])
def test_the_simulated_gpu_counts_a_launch_and_gives_the_cpu_s_values(name, gpu):
    run, inputs = cases.prepare(name, torch.randn)
    moved = [x.detach().to(gpu.device) for x in inputs]
    with gpu.traffic() as plain:
        run(*moved, None)
    with kernels.use_triton():
        run(*moved, None)  # constants go to the device once
        with gpu.traffic() as traffic:
            outputs = run(*moved, None)
        with kernels.use_triton(False), gpu.traffic() as switched_off:
            run(*moved, None)
    assert traffic.triton and not (plain.triton or switched_off.triton or traffic.waits)
    assert_close(outputs, run(*inputs, None), check_device=False)


@pytest.mark.parametrize(("text", "setting"), [("", None), ("0", False), ("1", True), ("no", None)])
def test_a_setting_that_is_not_understood_is_pointed_out(text, setting, monkeypatch, caplog):
    monkeypatch.setenv("VLBR_TRITON", text)
    assert kernels._triton_setting() is setting
    assert bool(caplog.messages) == (text == "no")
