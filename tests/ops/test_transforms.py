"""The operations under ``torch.export`` and ``torch.func``. ``test_modes.py`` compiles them."""

import subprocess
import sys

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.ops import cases
from vlbr_torch import ops, vocode
from vlbr_torch.audio.features import Features
from vlbr_torch.ops import _registry

LENGTHS = torch.tensor([cases.FRAMES, cases.SHORT])
NAMES = [*cases.AUTOMATIC, "vocode", "loop_search"]
#: These are made of PyTorch's own operators alone.
WITH_FORWARD_MODE = ("deltas", "excitation", "gaussian", "mixture", "hsmm")


def vocoded(mcep, f0, noise, lengths):
    return (vocode(Features(mcep / 9, f0 * 8 + 128, -noise.abs(), 8)),)


def searched(emission, stay, advance, bigram, lengths):
    last, pointers = ops.loop_search(emission, stay, advance, bigram, lengths)
    path = ops.traceback(pointers, last.flatten(1).argmax(1), lengths)
    return last, emission.flatten(2).gather(2, path[..., None])


def prepare(name, draw, frames=cases.FRAMES):
    """A function of tensors and lengths, the tensors, and which of them have a time axis."""
    if name == "vocode":
        return vocoded, [draw(2, frames, 4), draw(2, frames), draw(2, frames, 3)], [True] * 3
    shaped_as = "loop_viterbi/None" if name == "loop_search" else name
    run, inputs = cases.prepare(shaped_as, draw, frames)
    timed = ["T" in shape for shape in cases.CASES[shaped_as][1]]
    return searched if name == "loop_search" else run, [x.detach() for x in inputs], timed


def with_gradients(run, inputs, lengths):
    inputs = [x.clone().requires_grad_() for x in inputs]
    outputs = run(*inputs, lengths)
    return outputs, torch.autograd.grad(cases.loss(outputs), inputs, materialize_grads=True)


@pytest.mark.parametrize("name", [name for name in NAMES if not name.startswith("ergodic")])
def test_an_exported_graph_serves_other_lengths_and_has_gradients(name, randn):
    run, inputs, timed = prepare(name, randn)

    class Module(torch.nn.Module):
        def forward(self, inputs, lengths):
            return run(*inputs, lengths)

    shapes = [{1: torch.export.Dim.DYNAMIC} if has_time else None for has_time in timed]
    graph = torch.export.export(Module(), (inputs, LENGTHS), dynamic_shapes=(shapes, None)).module()
    other = prepare(name, randn, cases.FRAMES + 4)[1], torch.tensor([9, cases.FRAMES + 3])
    exported = with_gradients(lambda *x: graph(list(x[:-1]), x[-1]), *other)
    assert_close(exported, with_gradients(run, *other))


@pytest.mark.filterwarnings("ignore:.*batching rule for aten..unfold_backward")
@pytest.mark.parametrize("name", NAMES)
def test_vmap_and_grad_give_what_a_loop_and_autograd_give(name, randn):
    run, first, _ = prepare(name, randn)
    examples = [(first, LENGTHS), (prepare(name, randn)[1], LENGTHS.flip(0) - 2)]

    def loss(inputs, lengths):
        outputs = run(*inputs, lengths)
        return cases.loss(outputs), outputs

    def assert_rows(mapped, examples):
        for row, example in enumerate(examples):
            gradients, outputs = ([x[row] for x in tensors] for tensors in mapped)
            assert_close((outputs, gradients), with_gradients(run, *example))

    stacked = [torch.stack(pair, -1) for pair in zip(first, examples[1][0], strict=True)]
    lengths = torch.stack([lengths for _, lengths in examples])
    gradient = torch.func.grad(loss, has_aux=True)
    assert_rows(torch.vmap(gradient, (-1, 0))(stacked, lengths), examples)

    # Any one argument can be the only one that is mapped, and autograd can be outside the map.
    for index, pair in enumerate(stacked):

        def with_one(x, index=index):
            return run(*first[:index], x, *first[index + 1 :], LENGTHS)

        def looped(pair, _, with_one=with_one):
            return [torch.stack(x) for x in zip(*map(with_one, pair.unbind(-1)), strict=True)]

        mapped = torch.vmap(with_one, -1)(pair)
        assert_close(mapped, looped(pair, None))
        if index == 0:
            outside = with_gradients(lambda x, _: torch.vmap(with_one, -1)(x), [pair], None)
            assert_close(outside, with_gradients(looped, [pair], None))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("name", [name for name in NAMES if name != "loop_search"])
def test_forward_mode_is_right_or_raises(name, randn):
    run, (x, *others), _ = prepare(name, lambda *shape: randn(*shape).float())
    direction = randn(*x.shape).float()

    def loss(x):
        return cases.loss(run(x, *others, LENGTHS))

    def by_duals():
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(loss(forward_ad.make_dual(x, direction))).tangent

    for slope in (by_duals, lambda: torch.func.jvp(loss, (x,), (direction,))[1]):
        if name.startswith(WITH_FORWARD_MODE):
            expected = (torch.func.grad(loss)(x) * direction).sum()
            assert_close(slope(), expected, rtol=1e-3, atol=1e-3)
        else:
            with pytest.raises(NotImplementedError, match=r"forward.mode"):
                slope()


@pytest.mark.parametrize("name", [n for n in cases.AUTOMATIC if "None" in n and "mlpg" not in n])
def test_the_hmm_operations_have_second_derivatives(name, randn):
    run, inputs = cases.prepare(name, randn, 6)
    torch.manual_seed(0)
    lengths = torch.tensor([6, 4])
    assert torch.autograd.gradgradcheck(
        lambda *x: cases.loss(run(*x, lengths)), inputs, fast_mode=True, nondet_tol=1e-10
    )


@pytest.mark.parametrize("name", ["mlpg/None", "mel_cepstrum"])
def test_a_second_derivative_that_is_missing_raises(name, randn):
    run, inputs = cases.prepare(name, randn)
    gradients = torch.autograd.grad(cases.loss(run(*inputs, None)), inputs, create_graph=True)
    with pytest.raises(NotImplementedError, match="no derivative"):
        gradients[0].sum().backward()


def test_every_operator_keeps_to_its_schema_and_its_promised_shapes(randn):
    calls = {}

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if operator.namespace == "vlbr":
                calls[operator] = [x.detach() if torch.is_tensor(x) else x for x in args]
            return operator(*args, **(kwargs or {}))

    with Recorder():
        for name in NAMES:
            with_gradients(*prepare(name, randn)[:2], LENGTHS)
        torch.ops.vlbr.checked_lengths(LENGTHS, cases.FRAMES, "lengths")
    assert len(calls) == len(_registry.IMPLEMENTATIONS)
    for operator, arguments in calls.items():
        torch.library.opcheck(operator, arguments, test_utils=("test_schema", "test_faketensor"))


def test_a_first_call_imports_neither_the_compiler_nor_triton():
    script = """if True:
        import sys, torch
        from tests.ops import cases
        for name in cases.AUTOMATIC:
            run, inputs = cases.prepare(name, torch.randn)
            cases.loss(run(*inputs, None)).backward()
        sys.exit(sorted({"triton", "torch._dynamo", "sympy"} & set(sys.modules)) or 0)
    """
    subprocess.run([sys.executable, "-c", script], check=True)
