import itertools
import math

import numpy as np
import pytest
import torch
from hmmlearn.hmm import GaussianHMM
from torch.testing import assert_close

from vlbr_torch import ops

pytestmark = pytest.mark.usefixtures("with_and_without_kernels")


def dense(stay, advance, bigram, combine):
    """The loop as one matrix of log scores."""
    phones, size = stay.shape
    matrix = stay.new_full((phones, size, phones, size), -math.inf)
    for p, k in itertools.product(range(phones), range(size)):
        matrix[p, k, p, k] = stay[p, k]
        if k + 1 < size:
            matrix[p, k, p, k + 1] = advance[p, k]
        else:
            matrix[p, k, :, 0] = combine(matrix[p, k, :, 0], advance[p, k] + bigram[p])
    return matrix.view(phones * size, -1)


@pytest.mark.parametrize(("phones", "size"), [(2, 3), (3, 2), (4, 1)])
@pytest.mark.parametrize("carried", [False, True])
def test_matches_enumeration(randn, device, phones, size, carried):
    emission, lengths = randn(3, 5, phones, size), torch.tensor([5, 2, 1])
    model = randn(phones, size), randn(phones, size), randn(phones, phones)
    model[2][0, 1] = -math.inf
    initial = randn(3, phones, size) if carried else None
    total, occupancy = ops.loop_forward_backward(emission, *model, lengths, initial)
    best, path = ops.loop_viterbi(emission, *model, lengths, initial)
    state = torch.arange(phones * size, device=device)
    for b, count in enumerate(lengths.tolist()):
        paths = torch.cartesian_prod(*[state] * count).view(-1, count)
        heard = emission[b].flatten(1)[range(count), paths].sum(1)
        scores = []
        for pair, along in ((torch.logaddexp, torch.logsumexp), (torch.maximum, torch.amax)):
            matrix = dense(*model, pair)
            start = (state % size == 0).double().log()
            if carried:
                start = along(initial[b].view(-1, 1) + matrix, 0)
            scores.append(start[paths[:, 0]] + heard + matrix[paths[:, :-1], paths[:, 1:]].sum(1))
        visits = torch.nn.functional.one_hot(paths, len(state))
        assert_close(total[b], scores[0].logsumexp(0))
        assert_close(
            occupancy[b, :count].flatten(1), (scores[0].softmax(0)[:, None, None] * visits).sum(0)
        )
        assert_close(best[b], scores[1].max())
        assert_close(path[b, :count], paths[scores[1].argmax()])


@pytest.mark.parametrize("method", ["sequential", "chunked"])
def test_matches_hmmlearn(randn, method):
    x, mean, variance, stay = randn(75, 2), randn(12, 2), randn(12, 2).exp(), randn(4, 3).sigmoid()
    model = stay.log(), (1 - stay).log(), randn(4, 4).log_softmax(1)
    peer = GaussianHMM(12)
    peer.startprob_ = np.tile([0.25, 0, 0], 4)
    peer.transmat_ = dense(*model, torch.logaddexp).exp().cpu().numpy()
    peer.means_, peer.covars_ = mean.cpu().numpy(), variance.cpu().numpy()
    emission = ops.gaussian_log_likelihood(x, mean, variance).view(1, 75, 4, 3)
    for ours, theirs in (
        (ops.loop_forward_backward, peer.score_samples),
        (ops.loop_viterbi, peer.decode),
    ):
        score, states = ours(emission, *model, method=method)
        expected_score, expected_states = theirs(x.cpu().numpy())
        assert score.item() - math.log(4) == pytest.approx(expected_score)
        np.testing.assert_allclose(states.flatten().cpu(), expected_states.ravel(), atol=1e-9)


def test_the_log_of_a_tiny_posterior_and_its_gradient_survive_float32(randn):
    emission, *model = randn(1, 9, 3, 2), randn(3, 2), randn(3, 2), randn(3, 3)
    emission[0, 4, 1] -= 55
    results = []
    for dtype in (torch.float32, torch.float64):
        inputs = [x.to(dtype).detach().requires_grad_() for x in (emission, *model)]
        log_posterior = ops.loop_forward_backward(*inputs)[1][0, 4, 1].sum().log()
        results.append([log_posterior, *torch.autograd.grad(log_posterior, inputs)])
    assert_close(*results, rtol=1e-4, atol=1e-4, check_dtype=False)


def test_an_utterance_without_frames_keeps_its_start(randn):
    emission, *model = randn(1, 4, 3, 2), randn(3, 2), randn(3, 2), randn(3, 3)
    initial, lengths = randn(1, 3, 2), torch.tensor([0])
    score, path = ops.loop_viterbi(emission, *model, lengths, initial)
    assert score == 0 and (path == initial.argmax()).all()
    total, occupancy = ops.loop_forward_backward(emission, *model, lengths, initial)
    assert total == 0 and not occupancy.any()
    assert_close(ops.loop_search(emission, *model, lengths, initial)[0], initial - initial.max())


def test_a_stream_cut_anywhere_gives_the_same_bits(randn):
    emission, *model = (
        x.float() for x in (randn(2, 60, 5, 3), randn(5, 3), randn(5, 3), randn(5, 5))
    )
    whole, _ = ops.loop_search(emission, *model, method="sequential")
    scores, pointers = None, []
    for piece in emission.split([1, 7, 33, 19], 1):
        scores, more = ops.loop_search(piece, *model, initial=scores, method="sequential")
        pointers.append(more)
    assert torch.equal(scores, whole)
    path = ops.traceback(torch.cat(pointers, 1), scores.flatten(1).argmax(1))
    assert torch.equal(path, ops.loop_viterbi(emission, *model, method="sequential")[1])


@pytest.mark.parametrize("count", [1, 2, 3, 8, 21])
def test_traceback_by_halves_follows_the_same_pointers(randn, count):
    pointers, last = randn(3, count, 6, 6).argmax(-1), randn(3, 6).argmax(-1)
    lengths = torch.tensor([count, count // 2, 1])
    paths = [ops.traceback(pointers, last, lengths, method=m) for m in ("sequential", "chunked")]
    assert torch.equal(*paths)
