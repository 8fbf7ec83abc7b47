"""Every kind of HMM beside a list of all its paths: sums, best paths, samples and gradients."""

import math
from functools import partial

import pytest
import torch
from hmmlearn.hmm import GaussianHMM
from torch.nn.functional import one_hot
from torch.testing import assert_close

from tests.ops.test_loop import dense
from vlbr_torch import ops

FRAMES, DRAWS, SPANS = 4, 20_000, (3, 2)
FORBIDDEN = -1e4  # in the list, so that its gradients stay finite


def all_paths(emission, matrix, initial, final):
    """``(N, T)`` sequences of states, and their scores in an HMM with a full matrix."""
    paths = torch.cartesian_prod(*[torch.arange(len(matrix), device=matrix.device)] * len(emission))
    moves = matrix.clamp(min=FORBIDDEN)[paths[:, :-1], paths[:, 1:]].sum(1)
    emitted = emission[range(len(emission)), paths].sum(1)
    return paths, initial[paths[:, 0]] + moves + emitted + final[paths[:, -1]]


def moves_matrix(advance, skip):
    matrix = advance.new_full((len(advance),) * 2, FORBIDDEN)
    matrix = matrix.diagonal_scatter(advance[:-1], 1)
    for span, scores in zip(SPANS, skip, strict=True):
        matrix = matrix.diagonal_scatter(scores[span:], span)
    return matrix


def chain(randn):
    """Skips of one state, and of a pause of two."""
    inputs = [randn(*shape).requires_grad_() for shape in [(FRAMES, 5), (2, 5), *[(5,)] * 4]]
    emission, skip, stay, advance, initial, final = inputs
    matrix = moves_matrix(advance, skip).diagonal_scatter(stay)
    model = {"stay": stay, "advance": advance, "initial": initial, "final": final}
    model |= {"skip": skip, "skip_span": SPANS}
    operations = [partial(f, **model) for f in (ops.forward_backward, ops.viterbi)]
    return inputs, operations, all_paths(emission, matrix, initial, final)


def loop(size, randn):
    shapes = (FRAMES, 3, size), (3, size), (3, size), (3, 3)
    emission, *model = inputs = [randn(*shape).requires_grad_() for shape in shapes]
    matrix = dense(*model, lambda a, b: a.clone().clamp(min=FORBIDDEN).logaddexp(b))
    first = FORBIDDEN * (torch.arange(3 * size) % size).to(matrix)
    operations = [
        lambda x, f=f, **options: f(x, *model, **options)
        for f in (ops.loop_forward_backward, ops.loop_viterbi)
    ]
    return inputs, operations, all_paths(emission.flatten(1), matrix, first, first * 0)


def ergodic(randn):
    inputs = [x.requires_grad_() for x in (randn(FRAMES, 4), randn(4, 4), randn(4))]
    emission, transition, initial = inputs
    transition.data[1, 2] = transition.data[3, 3] = -math.inf
    operations = [
        partial(f, transition=transition, initial=initial)
        for f in (ops.ergodic_forward_backward, ops.ergodic_viterbi)
    ]
    return inputs, operations, all_paths(emission, transition, initial, initial * 0)


def hsmm(randn):
    shapes = (FRAMES, 5), (5, 3), (2, 5), (5,), (5,)
    inputs = [randn(*shape).requires_grad_() for shape in shapes]
    emission, duration, skip, initial, final = inputs
    matrix = moves_matrix(initial * 0, skip).diagonal_scatter(initial * 0)
    paths, scores = all_paths(emission, matrix, initial, final)
    lasting = torch.nn.functional.pad(duration, (0, 1), value=FORBIDDEN)
    frames = one_hot(paths, 5).sum(1)
    scores = scores + lasting[range(5), frames - 1].where(frames > 0, 0).sum(1)
    model = {"skip": skip, "skip_span": SPANS, "initial": initial, "final": final}

    def viterbi(x, **options):
        score, frames = ops.hsmm_viterbi(x, duration, **model, **options)
        return score, torch.stack([(frames.cumsum(1) <= t).sum(1) for t in range(FRAMES)], 1)

    summed = partial(ops.hsmm_forward_backward, duration=duration, **model)
    return inputs, [summed, viterbi], (paths, scores)


MODELS = {"chain": chain, "ergodic": ergodic, "hsmm": hsmm}
MODELS |= {f"loop of {size}": partial(loop, size) for size in (1, 2)}


def assert_same_with_gradients(actual, expected, inputs):
    assert_close(actual, expected)
    options = {"retain_graph": True, "materialize_grads": True}
    assert_close(
        *(torch.autograd.grad(x.sin().sum(), inputs, **options) for x in (actual, expected))
    )


@pytest.mark.usefixtures("with_and_without_kernels")
@pytest.mark.parametrize("name", MODELS)
def test_the_sum_the_occupancy_and_the_best_path(name, randn):
    inputs, (forward_backward, viterbi), (paths, scores) = MODELS[name](randn)
    total, occupancy, *_ = forward_backward(inputs[0][None])
    expected = (scores.softmax(0)[:, None, None] * one_hot(paths)).sum(0)
    assert_same_with_gradients(total[0], scores.logsumexp(0), inputs)
    assert_same_with_gradients(occupancy[0].flatten(1), expected, inputs)
    if name != "loop of 1":  # whose list has summed the two ways for a phone to follow itself
        score, path = viterbi(inputs[0][None])
        assert_same_with_gradients(score[0], scores.max(), inputs)
        assert_close(path[0], paths[scores.argmax()])


@pytest.mark.parametrize("name", MODELS)
def test_samples_follow_the_posterior_and_come_with_their_scores(name, randn):
    inputs, (_, viterbi), (paths, scores) = MODELS[name](randn)
    torch.manual_seed(0)
    score, path = viterbi(inputs[0].expand(DRAWS, *inputs[0].shape), sample=True)
    places = (int(paths.max()) + 1) ** torch.arange(FRAMES, device=path.device).flip(0)
    drawn = (path * places).sum(1)
    expected = DRAWS * scores.detach().softmax(0)
    counts = drawn.bincount(minlength=len(paths))
    assert not counts[expected == 0].any()
    assert ((counts - expected).abs() < 4 * expected.sqrt() + 3).all()
    assert_same_with_gradients(score[:50], scores[drawn[:50]], inputs)


@pytest.mark.parametrize("method", ["sequential", "chunked"])
def test_samples_of_a_padded_batch_have_the_occupancy_s_frequencies(method, randn):
    emission, stay, advance = randn(3, 12, 4), randn(4), randn(4)
    emission[1, 7:] = emission[1, :, 3] = math.nan
    sizes = torch.tensor([12, 7, 3]), torch.tensor([4, 3, 4])
    _, occupancy = ops.forward_backward(emission, stay, advance, *sizes)
    torch.manual_seed(0)
    repeated = emission.repeat(3000, 1, 1), stay, advance, *(x.repeat(3000) for x in sizes)
    score, path = ops.viterbi(*repeated, method=method, sample=True)
    frequencies = one_hot(path).view(3000, 3, 12, 4).double().mean(0)
    assert_close(frequencies[0], occupancy[0], rtol=0, atol=0.04)
    assert_close(frequencies[1, :7], occupancy[1, :7], rtol=0, atol=0.04)
    assert (path[1::3, 7:] == 2).all() and score[2::3].isneginf().all()


@pytest.mark.parametrize("method", ["sequential", "chunked"])
def test_the_ergodic_hmm_matches_hmmlearn(method, randn):
    x, mean, variance = randn(60, 2), randn(5, 2), randn(5, 2).exp()
    model = randn(5, 5).log_softmax(1), randn(5).log_softmax(0)
    peer = GaussianHMM(5)
    peer.transmat_, peer.startprob_ = (scores.exp().cpu().numpy() for scores in model)
    peer.means_, peer.covars_ = mean.cpu().numpy(), variance.cpu().numpy()
    emission = ops.gaussian_log_likelihood(x, mean, variance)[None]
    pairs = (ops.ergodic_forward_backward, peer.score_samples), (ops.ergodic_viterbi, peer.decode)
    for ours, theirs in pairs:
        score, states = ours(emission, *model, method=method)
        expected_score, expected_states = theirs(x.cpu().numpy())
        assert score.item() == pytest.approx(expected_score)
        assert_close(states[0].cpu(), torch.from_numpy(expected_states), check_dtype=False)
