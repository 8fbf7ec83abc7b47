"""Wrong shapes, options that come as tensors, scores that are no numbers, and tracing."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.ops.cases import FRAMES, NAMED, SHORT, prepare
from vlbr_torch import ops

CHAIN = {"emission": (2, 7, 5), "stay": (5,), "advance": (5,), "states": (2,)}
CHAIN |= dict.fromkeys(("skip", "initial", "final"), (2, 5))
LOOP = {"emission": (2, 7, 3, 2), "stay": (3, 2), "advance": (3, 2), "bigram": (3, 3)}
LOOP |= {"initial": (2, 3, 2)}
ERGODIC = {"emission": (2, 7, 5), "transition": (5, 5), "initial": (5,)}
HSMM = {"emission": (2, 7, 5), "duration": (5, 4), "states": (2,)}
HSMM |= dict.fromkeys(("skip", "initial", "final"), (2, 5))
#: The shapes of a right call. Each of these operations takes ``(2,)`` lengths too.
SHAPES = {
    "deltas": {"x": (2, 7, 3)},
    "excitation": {"f0": (2, 7), "noise": (2, 560)},
    "mlpg": {"mean": (2, 7, 6), "variance": (6,), "mask": (2, 7)},
    "mlsa": {"excitation": (2, 560), "mcep": (2, 7, 3)},
    "gaussian_log_likelihood": {"x": (2, 7, 3), "mean": (5, 3), "variance": (5, 3)},
    "mixture_log_likelihood": {
        "x": (2, 7, 3),
        "log_weight": (5, 2),
        "mean": (5, 2, 3),
        "variance": (5, 2, 3),
    },
    "traceback": {"backpointers": (2, 7, 5), "last_state": (2,)},
    **dict.fromkeys(("forward_backward", "viterbi"), CHAIN),
    **dict.fromkeys(("loop_forward_backward", "loop_search", "loop_viterbi"), LOOP),
    **dict.fromkeys(("ergodic_forward_backward", "ergodic_viterbi"), ERGODIC),
    **dict.fromkeys(("hsmm_forward_backward", "hsmm_viterbi"), HSMM),
}
TYPES = dict.fromkeys(("lengths", "states", "backpointers", "last_state"), torch.long)
TYPES["mask"] = torch.bool


def call(operation, shapes):
    arguments = {name: torch.ones(shape, dtype=TYPES.get(name)) for name, shape in shapes.items()}
    return getattr(ops, operation)(**arguments)


@pytest.mark.parametrize("operation", SHAPES)
def test_a_wrong_shape_is_a_value_error_that_names_the_argument(operation):
    right = SHAPES[operation] | {"lengths": (2,)}
    call(operation, right)
    for name, shape in right.items():
        with pytest.raises(ValueError, match=rf"^{name} must"):
            call(operation, right | {name: (11, 11, 11, *shape)})
        # Another size can be right, or make a second argument wrong. It is never another error.
        resized = [(*shape[:axis], 11, *shape[axis + 1 :]) for axis in range(len(shape))]
        for changed in [*resized, shape[1:], (*shape[:-1], 0), ()]:
            try:
                call(operation, right | {name: changed})
            except ValueError as error:
                assert str(error).split()[0] in right


@pytest.mark.parametrize("operation", ["viterbi", "hsmm_forward_backward"])
@pytest.mark.parametrize(
    ("name", "skip", "span"),
    [("skip", torch.ones(shape), (2, 4)) for shape in ((), (5,), (3, 5), (2, 4), (2, 3, 5))]
    + [("skip", [torch.ones(5)] * 2, (2, 4))]
    + [("skip_span", torch.ones(2, 5), span) for span in (1, 2.5, (2, 2), (0, 3), "23")],
)
def test_skips_must_fit_their_spans(operation, name, skip, span):
    model = [torch.ones(5)] * 2 if operation == "viterbi" else [torch.ones(5, 4)]
    with pytest.raises(ValueError, match=rf"^{name} must"):
        getattr(ops, operation)(torch.ones(2, 7, 5), *model, skip=skip, skip_span=span)


@pytest.mark.parametrize("windows", [[(-1, 1)], [(1,)], [(-2, -1, 1, 2)], (-0.5, 0, 0.5)], ids=str)
def test_windows_have_an_odd_number_of_taps(windows):
    with pytest.raises(ValueError, match="windows"):
        ops.deltas(torch.ones(1, 9, 2), windows=windows)
    with pytest.raises(ValueError, match="windows"):
        ops.mlpg(torch.ones(1, 9, 2), torch.ones(2), windows=windows)


@pytest.mark.parametrize("lengths", [[5, 8], [-1, 7], [0.5, 1.0]], ids=str)
def test_bad_lengths_fail_on_a_device_too_without_a_wait(lengths, gpu):
    x, lengths = torch.ones(2, 7, 3), torch.tensor(lengths)
    with pytest.raises(ValueError, match="lengths"):
        ops.deltas(x, lengths)
    moved = x.to(gpu.device), lengths.to(gpu.device)
    with gpu.traffic() as traffic, pytest.raises(RuntimeError, match="lengths"):
        ops.deltas(*moved)
    assert not traffic.waits


@pytest.mark.parametrize(
    "operation",
    [
        lambda x, alpha: ops.mlsa(x.view(1, -1), x[None, :, :4] / 9, alpha, 32),
        lambda x, alpha: ops.mel_cepstrum(x, 3, alpha),
        lambda x, alpha: ops.fit_mel_cepstrum(x.exp(), 3, alpha),
    ],
)
def test_a_tensor_alpha_is_followed_but_gets_no_gradient(operation, randn):
    x, alpha = randn(5, 32), torch.tensor(0.25)
    assert_close(operation(x, alpha), operation(x, 0.25))
    assert_close(operation(x, alpha.fill_(0.5)), operation(x, 0.5))
    for refused in (alpha.expand(5), alpha.clone().requires_grad_()):
        with pytest.raises(ValueError, match="alpha"):
            operation(x, refused)


@pytest.mark.usefixtures("with_and_without_kernels")
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("name", [n for n in NAMED if "viterbi" in n or "backward" in n])
def test_a_score_that_is_no_number_spoils_its_own_utterance_alone(name, value, randn):
    run, inputs = prepare(name, randn)
    clean = run(*inputs, None)
    for frame, state in [(0, 0), (0, -1), (7, 2), (8, 1), (-1, 0), (-1, -1)]:
        emission = inputs[0].detach().clone()
        emission.flatten(2)[0, frame, state] = value
        spoilt = run(emission, *inputs[1:], None)
        assert spoilt[0][0].isnan()
        assert_close([x[1] for x in spoilt], [x[1] for x in clean])


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("operation", ["viterbi", "forward_backward"])
def test_c_and_pytorch_agree_on_scores_that_are_no_numbers(operation, value, randn):
    def results(method, inputs):
        outputs = prepare(f"{operation}/{method}", randn)[0](*inputs, torch.tensor([SHORT, FRAMES]))
        return outputs, torch.autograd.grad(outputs[0].sum(), inputs)

    for argument in range(6):
        for state in (0, 2, 4):
            _, inputs = prepare(f"{operation}/None", randn)
            inputs[argument].data[0, ..., state] = value
            assert_close(results("sequential", inputs), results("chunked", inputs), equal_nan=True)


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="torch 2.16 has no tracer")
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
@pytest.mark.parametrize("name", NAMED)
def test_a_trace_is_right_for_other_input_or_refused(name, randn):
    run, first = prepare(name, randn)
    example = *first, torch.tensor([FRAMES, SHORT])
    if name in ("deltas", "excitation", "gaussian_log_likelihood", "mixture_log_likelihood"):
        traced = torch.jit.trace(run, example, check_trace=False)
        other = *prepare(name, randn, FRAMES + 4)[1], torch.tensor([3, FRAMES + 2])
        assert_close(traced(*other), run(*other))
    else:
        with pytest.raises(RuntimeError, match="cannot be traced"):
            torch.jit.trace(run, example, check_trace=False)
