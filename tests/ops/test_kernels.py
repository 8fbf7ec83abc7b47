"""The compiled recursions are used where they can be, and nothing depends on that."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.ops.cases import prepare
from vlbr_torch import ops
from vlbr_torch.ops import kernels

ROOT = Path(__file__).parents[2]
SOURCES = sorted((ROOT / "vlbr_torch").rglob("*.c"))
KERNELS = Path(kernels.__file__).parent

needs_cpp = pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")


@pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.name)
def test_the_c_is_built_from_the_present_source(source):
    for real in ("float", "double") if "REAL" in source.read_text() else ("float",):
        built = kernels.compiled(source, "source_checksum", real)
        assert built, "run `python setup.py build_ext --inplace`"


def test_a_library_that_is_missing_or_stale_is_not_called(tmp_path):
    for state in ("fresh", "stale", "missing"):
        source = shutil.copytree(KERNELS, tmp_path / state) / "mlpg.c"
        if state == "stale":
            source.write_text(source.read_text() + "\n")
        if state == "missing":
            next(source.parent.glob("_mlpg_float*")).unlink()
        assert bool(kernels.compiled(source, "generate")) == (state == "fresh")


@needs_cpp
def test_the_c_is_valid_cpp():
    macros = ["-DREAL=float", "-DSOURCE_CHECKSUM=0"]
    subprocess.run(["g++", "-fsyntax-only", f"-I{KERNELS}", *macros, *SOURCES], check=True)


@needs_cpp
def test_a_compiler_with_fast_maths_builds_the_same_filter(tmp_path, monkeypatch):
    folder = tmp_path / KERNELS.relative_to(ROOT)
    folder.mkdir(parents=True)
    for name in ("kernel.h", "mlsa.c"):
        shutil.copy(KERNELS / name, folder)
    command = [sys.executable, ROOT / "setup.py", "-q", "build_ext", "--build-lib", tmp_path]
    environment = os.environ | {"CC": "g++ -Ofast -ffast-math"}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    torch.manual_seed(0)
    arguments = torch.randn(1, 800), torch.randn(1, 10, 25) / 5
    expected = ops.mlsa(*arguments)
    kernel = kernels.compiled(folder / "mlsa.c", "filter")
    assert kernel
    monkeypatch.setattr(kernels, "find", lambda *_: kernel)
    assert torch.equal(ops.mlsa(*arguments), expected)
    assert torch.tensor(1e-38) / 8 > 0  # loading it did not switch denormal numbers off


@pytest.mark.parametrize(
    "name",
    [f"{name}/None" for name in ("mlpg", "forward_backward", "viterbi", "loop_viterbi")]
    + ["loop_forward_backward/None", "ergodic_viterbi/None", "mel_cepstrum", "mlsa", "excitation"],
)
def test_on_a_cpu_the_c_does_the_work(name, monkeypatch):
    calls, call = [], kernels._call
    monkeypatch.setattr(kernels, "_call", lambda *arguments: calls.append(call(*arguments)))
    run, inputs = prepare(name, torch.randn)
    with torch.no_grad():
        in_c = run(*inputs, None)
        assert calls
        monkeypatch.setattr(kernels, "find", lambda *_: None)
        assert_close(in_c, run(*inputs, None), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["mlpg", "mlsa"])
def test_threads_change_no_bit(name, monkeypatch):
    torch.manual_seed(0)
    x, lengths = torch.randn(5, 20, 6), torch.tensor([20, 3, 0, 19, 11])
    variance = torch.rand(5, 1, 6).add(0.5)

    def results():
        if name == "mlsa":
            return ops.mlsa(x.flatten(1), x / 9, hop=6, lengths=lengths)
        inputs = [y.clone().requires_grad_() for y in (x, variance)]
        trajectory = ops.mlpg(*inputs, lengths, mask=x[..., 0] < 1)
        return trajectory, torch.autograd.grad(trajectory.sin().sum(), inputs)

    alone = results()
    monkeypatch.setattr(kernels, "_THREAD_NANOSECONDS", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert_close(results(), alone, rtol=0, atol=0)


@pytest.mark.parametrize("shape", [(), (6,), (9, 1), (3, 1, 6), (1, 9, 6), (3, 9, 6)], ids=str)
def test_any_layout_of_the_inputs_is_read_right(randn, shape):
    mean, variance = randn(6, 9, 3).permute(2, 1, 0), randn(*shape, 2)[..., 0].exp()
    mask = (randn(9, 3) < 1).T
    both = [ops.mlpg(mean, variance, mask=mask, method=each) for each in ("sequential", "cyclic")]
    assert_close(*both)
    for operation in (ops.forward_backward, ops.viterbi):
        chain = mean, randn(6, 3).T, randn(12)[::2], torch.tensor([9, 0, 7, 0, 6])[::2]
        assert_close(*(operation(*chain, method=each) for each in ("sequential", "chunked")))
