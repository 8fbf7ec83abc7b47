"""Checks of the Triton kernels that `test_triton.py` runs in a process of their own.

Triton chooses between its interpreter and its compiler when it is imported.
"""

import math

import torch
from torch.testing import assert_close

from vlbr_torch import ops
from vlbr_torch.ops import kernels


def results(function, inputs):
    """The outputs, and the gradients of the first alone and of all."""
    torch.manual_seed(0)
    inputs = [x.clone().requires_grad_() for x in inputs]
    outputs = function(*inputs)
    smooth = [x for x in outputs if x.requires_grad]
    terms = [(x * torch.linspace(1, 3, x.numel()).sin().view(x.shape)).sum() for x in smooth]
    options = {"retain_graph": True, "materialize_grads": True}
    return outputs, [torch.autograd.grad(term, inputs, **options) for term in terms]


def calls(dtype):
    """Names, functions and inputs. Three reach every kernel, and nine all of their branches."""
    generator = torch.Generator().manual_seed(0)

    def randn(*shape):
        return torch.randn(shape, generator=generator, dtype=dtype)

    # Whole; padded in time and in states; no frames; no path; NaN.
    lengths, states = torch.tensor([5, 3, 0, 2, 2]), torch.tensor([6, 4, 6, 6, 5])
    emission, skip, (stay, advance, initial, final) = randn(5, 5, 6), randn(2, 5, 6), randn(4, 5, 6)
    emission[0, 2, 1] = stay[0, 3] = initial[1, 0] = emission[3, 1] = -math.inf
    emission[1, 3:] = emission[1, :, 4:] = emission[4, 1, 2] = math.nan
    advance[:, -1] = skip[..., :2] = stay[1, 4:] = math.nan

    def chain(operation, **options):
        def run(emission, stay, advance, skip, initial, final):
            ends = {"skip": skip, "skip_span": (4, 2), "initial": initial, "final": final}
            return operation(emission, stay, advance, lengths, states, **ends, **options)

        return run, [emission, stay, advance, skip, initial, final]

    def loop(operation, **options):
        def run(*inputs):
            return operation(*inputs[:4], torch.tensor([3, 1]), inputs[4], **options)

        return run, [randn(2, 3, 3, 3), randn(3, 3), randn(3, 3), randn(3, 3), randn(2, 3, 3)]

    def searched(*arguments):
        last, pointers = ops.loop_search(*arguments)
        return last, pointers, ops.traceback(pointers, last.flatten(1).argmax(1), arguments[4])

    mean, variance, mask = (
        randn(2, 6, 9).mT,
        randn(6).exp(),
        torch.arange(9) != torch.tensor([[2], [9]]),
    )
    mean[0, 2] = mean[1, 7:] = math.nan
    yield "mlpg", lambda *x: [ops.mlpg(*x, torch.tensor([9, 7]), mask=mask)], [mean, variance]

    yield "loop", *loop(ops.loop_forward_backward)
    yield "chain, best", *chain(ops.viterbi)

    yield "chain", *chain(ops.forward_backward)
    yield "loop, best", *loop(ops.loop_viterbi)
    yield "chain, sampled", *chain(ops.viterbi, sample=True)
    yield "loop, sampled", *loop(ops.loop_viterbi, sample=True)
    yield "loop, searched", *loop(searched)
    windows = [(-0.2, -0.1, 0, 0.1, 0.2), (1, -2, 1)]
    inputs = [randn(1, 10, 3), randn(1, 10, 3).exp()]
    yield "mlpg, five taps", lambda *x: [ops.mlpg(*x, windows=windows)], inputs

    yield "ergodic", ops.ergodic_viterbi, [randn(1, 3, 32), randn(32, 32), randn(32)]
    ties = [torch.zeros(shape, dtype=dtype) for shape in ((1, 4, 3, 2), (3, 2), (3, 2), (3, 3))]
    yield "loop, ties", ops.loop_viterbi, ties


def keep_comparisons_boolean():
    """Triton's interpreter broadcasts a scalar comparison in the type of what was compared.

    From 3.9 on it then refuses that as a mask. The compiler has no such fault.
    """
    from triton.runtime.interpreter import InterpreterBuilder

    splat = InterpreterBuilder.create_splat

    def boolean_splat(self, shape, scalar):
        result = splat(self, shape, scalar)
        if scalar.data.dtype == bool:
            result.data = result.data.astype(bool)
        return result

    InterpreterBuilder.create_splat = boolean_splat


def main():
    keep_comparisons_boolean()
    launched, launch = set(), kernels.launch
    kernels.TRITON_DEVICES = {"cpu"}
    kernels.find = lambda *_: None

    def recording(kernel, *arguments, **options):
        launched.add(kernel.fn.__name__)
        launch(kernel, *arguments, **options)

    kernels.launch = recording
    for name, function, inputs in calls(torch.float32):
        with kernels.use_triton(False):
            expected = results(function, inputs)
        assert not launched
        with kernels.use_triton():
            actual = results(function, inputs)
        assert_close(
            actual, expected, equal_nan=True, msg=lambda text, name=name: f"{name}: {text}"
        )
        print(name, *sorted(launched), sep="\t")
        launched.clear()


if __name__ == "__main__":
    main()
