from dataclasses import replace
from itertools import accumulate

import pytest
import torch
from sklearn.cluster import KMeans

from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.entropy.lbg import nearest, train_codebook
from vlbr_torch.bitstream.layers.duration_codebook import MAX_DRIFT, quantize_durations


@pytest.mark.parametrize("size", [1, 8, 20])
def test_lbg_distorts_as_little_as_k_means(size):
    vectors = torch.randn(1000, 3, generator=torch.Generator().manual_seed(0)).double().exp()
    codebook = train_codebook(vectors, size)
    distortion = (vectors - codebook[nearest(vectors, codebook)]).square().sum()
    assert codebook.shape == (size, 3)
    assert distortion < 1.15 * KMeans(size, n_init=3, random_state=0).fit(vectors).inertia_


def test_few_distinct_vectors_are_their_own_codebook():
    vectors = torch.tensor([[1.0, 2.0], [3.0, 1.0]]).repeat(9, 1)
    assert train_codebook(vectors, 1024).tolist() == [[1, 2], [3, 1]]


def test_no_boundary_drifts_whatever_the_codebook(spoken, wild):
    messages = [spoken(0, words=500, states=True), *(wild(seed) for seed in range(200))]
    for message in (each for each in messages if each.states):
        count = len(message.states[0])
        for codebook in (((1,) * count,), ((1,) * count, (9,) * count), ((70,) * count,)):
            quantized = quantize_durations(message, codebook)
            ends = zip(accumulate(message.durations), accumulate(quantized.durations), strict=True)
            assert max(abs(a - b) for a, b in ends) * message.hop <= MAX_DRIFT
            assert min(map(min, quantized.states)) >= 0


def test_the_three_methods_cost_what_they_keep(spoken, identity):
    train, message = [spoken(seed, states=True) for seed in range(40)], spoken(99, 40, states=True)
    train, message = [replace(each, detail=()) for each in train], replace(message, detail=())
    bits = {}
    for method, size in (("state", 1), ("phone", 1), ("codebook", 4), ("codebook", 1024)):
        coder = Coder.from_part(Coder.fit(train, durations=method, codebook_size=size).to_part())
        sent = coder.quantize_durations(message)
        assert coder.unpack(coder.pack(sent, identity), identity) == sent
        assert (sent == message) == (method == "state" or size == 1024)
        bits[method, size] = coder.bits_by_layer(sent)["timing"]
    assert max(bits["codebook", 4], bits["phone", 1]) < 0.8 * bits["state", 1]
