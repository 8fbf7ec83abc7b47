"""What every operation promises: padding, gradients, precision and devices."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.ops.cases import AUTOMATIC, CASES, FRAMES, NAMED, SHORT, loss, prepare
from vlbr_torch import ops


@pytest.mark.parametrize("name", NAMED)
def test_gradcheck(name, randn, device):
    run, inputs = prepare(name, randn)
    lengths = torch.tensor([FRAMES, SHORT], device=device)
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(
        lambda *x: run(*x, lengths), inputs, fast_mode=True, nondet_tol=1e-10
    )


@pytest.mark.parametrize("name", [name for name in NAMED if name != "mel_cepstrum"])
@pytest.mark.parametrize("filler", [math.nan, math.inf])
def test_padding_changes_nothing(name, filler, randn, device):
    run, inputs = prepare(name, randn)
    lengths = torch.tensor([FRAMES, SHORT], device=device)
    clean = run(*inputs, lengths)
    gradients = torch.autograd.grad(loss(clean), inputs)

    alone = []
    for x, shape in zip(inputs, CASES[name][1], strict=True):
        if shape.startswith("B T"):
            x.data[1, SHORT:] = filler
        alone.append(x[1:, :SHORT] if "T" in shape else x[1:] if "B" in shape else x)
    dirty = run(*inputs, lengths)
    assert_close(dirty, clean)
    assert_close(torch.autograd.grad(loss(dirty), inputs), gradients)
    for batched, single in zip(dirty, run(*alone, None), strict=True):
        assert_close(batched[1:, :SHORT] if batched.dim() > 1 else batched[1:], single)


@pytest.mark.parametrize(
    "operation", [ops.forward_backward, ops.viterbi, ops.hsmm_forward_backward, ops.hsmm_viterbi]
)
def test_padded_states_change_nothing(operation, randn):
    explicit = operation.__name__.startswith("hsmm")
    emission, model = randn(1, 9, 6), [randn(1, 6, 5)] if explicit else [randn(1, 6), randn(1, 6)]
    expected = operation(emission[..., :3], *(x[:, :3] for x in model))[0]
    for x in (emission.mT, *model):
        x[:, 3:] = math.nan
    inputs = [x.requires_grad_() for x in (emission, *model)]
    outputs = operation(*inputs, None, torch.tensor([3]))
    assert_close(outputs[0], expected)
    assert all(x.isfinite().all() for x in torch.autograd.grad(loss(outputs), inputs))


@pytest.mark.parametrize("name", NAMED)
def test_the_first_result_can_be_changed_in_place(name, randn):
    run, inputs = prepare(name, randn)
    doubled, once = run(*inputs, None)[0].mul_(2), run(*inputs, None)[0]
    assert_close(*(torch.autograd.grad(x.sum(), inputs) for x in (doubled, 2 * once)))


@pytest.mark.parametrize("name", NAMED)
def test_float32_agrees_with_float64(name, randn):
    run, inputs = prepare(name, randn)
    for single, double in zip(
        run(*(x.float() for x in inputs), None), run(*inputs, None), strict=True
    ):
        assert single.device == inputs[0].device
        assert (single.dtype, double.dtype) in ((torch.float32, torch.float64), (torch.long,) * 2)
        assert_close(single.to(double), double, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", [name for name in NAMED if name != "deltas"])
def test_autocast_leaves_the_arithmetic_in_float32(name, dtype, randn, device):
    run, inputs = prepare(name, lambda *shape: (randn(*shape) * 8).round().to(dtype) / 8)
    expected = run(*(x.float() for x in inputs), None)
    with torch.autocast(device.type, dtype=dtype):
        assert_close(run(*inputs, None), expected)


@pytest.mark.parametrize("name", NAMED)
def test_a_gpu_gives_the_same_values_and_gradients_without_a_wait(name, gpu):
    def results(run, inputs, lengths):
        outputs = run(*inputs, lengths)
        return outputs, torch.autograd.grad(loss(outputs), inputs)

    torch.manual_seed(0)
    (run, inputs), lengths = prepare(name, torch.randn), torch.tensor([FRAMES, SHORT])
    moved = [x.detach().to(gpu.device).requires_grad_() for x in inputs], lengths.to(gpu.device)
    results(run, *moved)  # constants go to the device once
    with gpu.traffic() as traffic:
        found = results(run, *moved)
    assert not traffic.waits and not traffic.uploads
    assert all(x.device == gpu.device for x in found[0])
    assert_close(found, results(run, inputs, lengths), rtol=1e-3, atol=1e-3, check_device=False)


@pytest.mark.parametrize("name", AUTOMATIC)
def test_off_the_cpu_four_times_the_frames_cost_at_most_twice_the_calls(name, gpu):
    def calls(frames):
        run, inputs = prepare(name, lambda *shape: torch.randn(shape).to(gpu.device), frames)
        with gpu.traffic() as traffic:
            run(*inputs, None)
        return traffic.kernels

    assert calls(128) <= 2 * calls(32)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ops.mlpg(torch.zeros(1, 5, 4), torch.ones(4)),
        lambda: ops.mlpg(torch.zeros(1, 5, 3), torch.ones(3), torch.tensor([6])),
        lambda: ops.mlpg(torch.zeros(1, 5, 3), torch.ones(3), method="dense"),
        lambda: ops.deltas(torch.zeros(2, 5, 3), torch.tensor([5])),
        lambda: ops.mlsa(torch.zeros(1, 81), torch.zeros(1, 1, 3)),
        lambda: ops.mlsa(torch.zeros(1, 80), torch.zeros(1, 1, 3), alpha=1.0),
        lambda: ops.mel_cepstrum(torch.zeros(32), order=24),
        lambda: ops.mel_cepstrum(torch.zeros(512, dtype=torch.int16)),
        lambda: ops.viterbi(torch.zeros(1, 0, 2), torch.zeros(2), torch.zeros(2)),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(ValueError, match=r"expected|must|need"):
        call()


def test_empty_input_gives_empty_output():
    assert ops.mel_cepstrum(torch.zeros(2, 0, 512)).shape == (2, 0, 25)
    assert ops.mlsa(torch.zeros(2, 0), torch.zeros(2, 0, 25)).shape == (2, 0)
    assert ops.mlpg(ops.deltas(torch.zeros(2, 0, 4)), torch.ones(12)).shape == (2, 0, 4)
    chain = torch.zeros(0, 30, 4), torch.zeros(4), torch.zeros(4)
    assert ops.viterbi(*chain)[1].shape == ops.forward_backward(*chain)[1].shape[:2] == (0, 30)
