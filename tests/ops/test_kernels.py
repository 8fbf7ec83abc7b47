"""The compiled recursions are used where they can be, and nothing depends on that."""

import shutil

import pytest
import torch
from torch.testing import assert_close

from tests.ops.cases import prepare
from vlbr_torch import ops
from vlbr_torch.ops import kernels

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


@pytest.fixture
def afresh(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(kernels, "_library", kernels._library.__wrapped__)


@needs_compiler
@pytest.mark.parametrize("name", ["mlpg/None", "forward_backward/None", "viterbi/None"])
def test_on_a_cpu_more_frames_cost_no_more_calls(name, count_operators):
    def calls(frames):
        run, inputs = prepare(name, torch.randn, frames)
        return count_operators(lambda: run(*inputs, None))

    assert calls(20) == calls(200)


@needs_compiler
def test_a_kernel_is_compiled_once_and_a_cache_that_cannot_serve_is_done_without(afresh, tmp_path):
    assert kernels.find("mlpg", "solve", torch.zeros(1))
    (library,) = (tmp_path / "vlbr-torch").iterdir()
    made = library.stat().st_mtime_ns
    assert kernels.find("mlpg", "solve", torch.zeros(1)) and library.stat().st_mtime_ns == made
    shutil.rmtree(library.parent)
    library.parent.touch()
    assert kernels.find("mlpg", "solve", torch.zeros(1, dtype=torch.float64))


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler_pytorch_does_the_work(afresh, compiler, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", compiler)
    assert kernels.find("mlpg", "solve", torch.zeros(1)) is None
    assert_close(ops.mlpg(torch.eye(3)[:1].expand(1, 9, 3), torch.ones(3)), torch.ones(1, 9, 1))
    assert not list(tmp_path.glob("*/*"))


@pytest.mark.parametrize("shape", [(), (6,), (9, 1), (3, 1, 6), (1, 9, 6), (3, 9, 6)], ids=str)
def test_any_layout_of_the_inputs_is_read_right(randn, shape):
    mean, variance = randn(6, 9, 3).permute(2, 1, 0), randn(*shape, 2)[..., 0].exp()
    mask = (randn(9, 3) < 1).T
    both = [ops.mlpg(mean, variance, mask=mask, method=each) for each in ("sequential", "cyclic")]
    assert_close(*both)
    for operation in (ops.forward_backward, ops.viterbi):
        chain = mean, randn(6, 3).T, randn(12)[::2], torch.tensor([9, 0, 7, 0, 6])[::2]
        assert_close(*(operation(*chain, method=each) for each in ("sequential", "chunked")))
