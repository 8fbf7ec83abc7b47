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
    kernel = kernels.compiled(folder / "mlsa.c", "add_filtered")
    assert kernel
    monkeypatch.setattr(kernels, "find", lambda *_: kernel)
    assert torch.equal(ops.mlsa(*arguments), expected)
    assert torch.tensor(1e-38) / 8 > 0  # loading it did not switch denormal numbers off


@pytest.mark.parametrize("name", ["mlpg/None", "forward_backward/None", "viterbi/None"])
def test_on_a_cpu_more_frames_cost_no_more_calls(name, count_operators):
    def calls(frames):
        run, inputs = prepare(name, torch.randn, frames)
        return count_operators(lambda: run(*inputs, None))

    assert calls(20) == calls(200)


@pytest.mark.parametrize("shape", [(), (6,), (9, 1), (3, 1, 6), (1, 9, 6), (3, 9, 6)], ids=str)
def test_any_layout_of_the_inputs_is_read_right(randn, shape):
    mean, variance = randn(6, 9, 3).permute(2, 1, 0), randn(*shape, 2)[..., 0].exp()
    mask = (randn(9, 3) < 1).T
    both = [ops.mlpg(mean, variance, mask=mask, method=each) for each in ("sequential", "cyclic")]
    assert_close(*both)
    for operation in (ops.forward_backward, ops.viterbi):
        chain = mean, randn(6, 3).T, randn(12)[::2], torch.tensor([9, 0, 7, 0, 6])[::2]
        assert_close(*(operation(*chain, method=each) for each in ("sequential", "chunked")))
