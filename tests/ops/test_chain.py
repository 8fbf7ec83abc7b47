import itertools
import math

import numpy as np
import pytest
import torch
from hmmlearn.hmm import GaussianHMM
from torch.testing import assert_close

from vlbr_torch import ops

pytestmark = pytest.mark.usefixtures("with_and_without_kernels")
methods = pytest.mark.parametrize("method", ["sequential", "chunked"])


def enumerate_paths(emission, stay, advance, skip, span, initial, final):
    """Every path through one chain, and its score."""
    count, size = emission.shape
    paths, scores = [], []
    for start, *moves in itertools.product(range(size), *[(0, 1, span)] * (count - 1)):
        path = list(itertools.accumulate(moves, initial=start))
        if path[-1] < size:
            arcs = [
                {0: stay[a], 1: advance[a], span: skip[b]}[b - a]
                for a, b in itertools.pairwise(path)
            ]
            paths.append(path)
            scores.append(
                initial[start] + sum(arcs) + emission[range(count), path].sum() + final[path[-1]]
            )
    return torch.tensor(paths, device=emission.device), torch.stack(scores)


@pytest.mark.parametrize("span", [2, 3, 7])
def test_matches_enumeration(randn, span):
    emission = randn(4, 5, 5)
    stay, advance, skip, initial, final = randn(5, 4, 5)
    skip[:, 4] = initial[:, 1] = emission[:, 1, 2] = -math.inf
    lengths, states = torch.tensor([5, 3, 1, 4]), torch.tensor([5, 4, 3, 1])
    options = {"skip": skip, "skip_span": span, "initial": initial, "final": final}
    total, occupancy = ops.forward_backward(emission, stay, advance, lengths, states, **options)
    best, path = ops.viterbi(emission, stay, advance, lengths, states, **options)
    for b, (count, size) in enumerate(zip(lengths, states, strict=True)):
        paths, scores = enumerate_paths(
            emission[b, :count, :size], stay[b], advance[b], skip[b], span, initial[b], final[b]
        )
        expected = torch.zeros_like(occupancy[b])
        visits = torch.nn.functional.one_hot(paths, 5)
        expected[:count] = (scores.softmax(0)[:, None, None] * visits).sum(0)
        assert_close(total[b], scores.logsumexp(0))
        assert_close(occupancy[b], expected)
        assert_close(best[b], scores.max())
        assert_close(path[b, :count], paths[scores.argmax()])


@methods
def test_matches_hmmlearn(randn, method):
    x, mean, variance = randn(70, 3), randn(9, 3), randn(9, 3).exp()
    stay = randn(9).sigmoid()
    stay[-1] = 1
    peer = GaussianHMM(9)
    peer.startprob_, peer.transmat_ = (
        np.eye(9)[0],
        (stay.diag() + (1 - stay[:-1]).diag(1)).cpu().numpy(),
    )
    peer.means_, peer.covars_ = mean.cpu().numpy(), variance.cpu().numpy()
    inputs = ops.gaussian_log_likelihood(x, mean, variance)[None], stay.log(), (1 - stay).log()
    for ours, theirs in ((ops.forward_backward, peer.score_samples), (ops.viterbi, peer.decode)):
        score, states = ours(*inputs, final=torch.zeros_like(stay), method=method)
        expected_score, expected_states = theirs(x.cpu().numpy())
        assert score.item() == pytest.approx(expected_score)
        np.testing.assert_allclose(states[0].cpu(), expected_states, atol=1e-9)


@pytest.mark.parametrize("operation", [ops.forward_backward, ops.viterbi])
@pytest.mark.parametrize(("count", "size"), [(17, 5), (32, 32), (100, 90)])
def test_chunked_matches_sequential(randn, operation, count, size):
    inputs = [randn(3, count, size), randn(3, size), randn(3, size), randn(3, size)]
    inputs = [x.requires_grad_() for x in inputs]
    sizes = torch.tensor([count, count // 2, 16]), torch.tensor([size, size // 2, 1])
    results = []
    for method in ("sequential", "chunked"):
        score, states = operation(*inputs[:3], *sizes, skip=inputs[3], skip_span=4, method=method)
        results.append((score, states, torch.autograd.grad(score.sum(), inputs)))
    assert_close(*results)


@methods
def test_a_chain_longer_than_its_utterance_is_impossible(randn, method):
    inputs = [x.requires_grad_() for x in (randn(3, 20, 19), randn(19), randn(19))]
    lengths = torch.tensor([20, 18, 0])
    total, occupancy = ops.forward_backward(*inputs, lengths, method=method)
    assert total.isneginf().tolist() == [False, True, True]
    assert ops.viterbi(*inputs, lengths, method=method)[0].isneginf().tolist() == [
        False,
        True,
        True,
    ]
    assert not occupancy[1:].any()
    gradients = torch.autograd.grad(total.sum() + occupancy.square().sum(), inputs)
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert not gradients[0][1:].any()


def test_transition_gradients_count_the_frames(randn):
    stay, advance = randn(6).requires_grad_(), randn(6).requires_grad_()
    total, occupancy = ops.forward_backward(randn(1, 80, 6), stay, advance)
    stays, advances = torch.autograd.grad(total.sum(), (stay, advance))
    assert advances.tolist() == pytest.approx([1, 1, 1, 1, 1, 0])
    assert_close(stays + 1, occupancy[0].sum(0))


@methods
def test_float32_lasts_through_a_long_utterance(randn, method):
    emission, half = randn(1, 2000, 100) * 5 - 100, randn(100) * 0 - math.log(2)
    total, occupancy = ops.forward_backward(emission, half, half)
    single = ops.forward_backward(emission.float(), half.float(), half.float(), method=method)
    assert_close(single[0].double(), total, rtol=1e-6, atol=0)
    assert_close(single[1].double(), occupancy, rtol=0, atol=2e-3)


@pytest.mark.parametrize("operation", [ops.forward_backward, ops.viterbi])
@pytest.mark.parametrize("skip", [False, True])
def test_every_length_survives_scores_far_beyond_floating_point_s_range(randn, operation, skip):
    emission = randn(70, 69, 6) * torch.logspace(-1, 3, 70).to(randn(1))[:, None, None]
    emission[randn(70, 69, 6) > 1.5] = -math.inf
    inputs = [x.requires_grad_() for x in (emission, *randn(5, 70, 6))]
    options = {"skip": inputs[3] if skip else None, "initial": inputs[4], "final": inputs[5]}
    lengths, results = torch.arange(70) * 3 % 70, []
    for method in ("sequential", "chunked"):
        score, states = operation(*inputs[:3], lengths, **options, method=method)
        gradients = torch.autograd.grad(score.sum(), inputs, materialize_grads=True)
        results.append((score, states[score.isfinite()], gradients))
    assert_close(*results)
    assert 20 < score.isfinite().sum() < 70


def test_float32_counts_more_equal_paths_than_it_could_hold():
    zeros = torch.zeros(150)
    total, occupancy = ops.forward_backward(torch.zeros(1, 300, 150), zeros, zeros)
    assert total.item() == pytest.approx(math.log(math.comb(299, 149)))
    assert_close(occupancy.sum(-1), torch.ones(1, 300))


@methods
@pytest.mark.parametrize("operation", [ops.forward_backward, ops.viterbi])
def test_nan_stays_in_its_utterance(randn, operation, method):
    emission, stay, advance = randn(3, 40, 4), randn(4), randn(4)
    expected = operation(emission[::2], stay, advance, method=method)
    emission[1, 5] = math.nan
    found = operation(emission, stay, advance, method=method)
    assert_close([x[::2] for x in found], expected)
    assert found[0][1].isnan()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("skip", [False, True])
def test_what_is_forbidden_gets_exactly_nothing(randn, dtype, skip):
    emission, (stay, advance, leap) = randn(2, 120, 8).to(dtype), randn(3, 8).to(dtype)
    emission[:, 40:60, 3] = stay[5] = -math.inf
    stay.requires_grad_()
    total, occupancy = ops.forward_backward(emission, stay, advance, skip=leap if skip else None)
    assert_close(occupancy.sum(2), torch.ones_like(emission[..., 0]))
    assert not occupancy[:, 40:60, 3].any() and not occupancy[:, 0, 1:].any()
    assert torch.autograd.grad(total.sum(), stay)[0][5] == 0


def test_of_equal_paths_the_one_that_moves_first_is_taken(device):
    zeros = torch.zeros(1, 60, 4, device=device)
    for method in ("sequential", "chunked"):
        path = ops.viterbi(zeros, zeros[0, 0], zeros[0, 0], method=method)[1]
        assert path[0].tolist() == [0, 1, 2, *[3] * 57]
