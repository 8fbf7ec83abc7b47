import itertools
import math

import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close

from vlbr_torch import ops


def test_matches_enumeration(randn, device):
    emission, duration = randn(4, 9, 4), randn(4, 4, 5)
    duration[:, 1, 0] = emission[:, 3, 2] = -math.inf
    lengths, states = torch.tensor([9, 7, 5, 3]), torch.tensor([4, 3, 1, 2])
    total, occupancy, lasting = ops.hsmm_forward_backward(emission, duration, lengths, states)
    best, frames = ops.hsmm_viterbi(emission, duration, lengths, states)
    for b, (count, size) in enumerate(zip(lengths.tolist(), states.tolist(), strict=True)):
        ways = [way for way in itertools.product(range(1, 6), repeat=size) if sum(way) == count]
        ways = torch.tensor(ways, device=device)
        paths = torch.stack([torch.repeat_interleave(way) for way in ways])
        scores = emission[b, range(count), paths].sum(1) + duration[b, range(size), ways - 1].sum(1)
        weight = scores.softmax(0)[:, None, None]
        assert_close(total[b], scores.logsumexp(0))
        assert_close(occupancy[b, :count], (weight * one_hot(paths, 4)).sum(0))
        assert_close(lasting[b, :size], (weight * one_hot(ways - 1, 5)).sum(0))
        assert_close(best[b], scores.max())
        assert frames[b].tolist() == ways[scores.argmax()].tolist() + [0] * (4 - size)
        assert not occupancy[b, count:].any() and not lasting[b, size:].any()


def test_geometric_durations_make_it_an_hmm(randn, device):
    emission, stay = randn(2, 40, 8), -randn(8).abs()
    duration = stay[:, None] * torch.arange(50, device=device)
    expected = ops.forward_backward(emission, stay, stay * 0)
    assert_close(ops.hsmm_forward_backward(emission, duration)[:2], expected)


def test_too_few_or_too_many_frames_are_impossible(randn):
    emission, duration = randn(3, 10, 3).requires_grad_(), randn(3, 3).requires_grad_()
    lengths = torch.tensor([6, 2, 10])
    total, occupancy, lasting = ops.hsmm_forward_backward(emission, duration, lengths)
    best, frames = ops.hsmm_viterbi(emission, duration, lengths)
    assert total.isneginf().tolist() == best.isneginf().tolist() == [False, True, True]
    assert not (occupancy[1:].any() or lasting[1:].any() or frames[1:].any())
    assert_close(torch.autograd.grad(total.sum(), (emission, duration)), (occupancy, lasting[0]))
