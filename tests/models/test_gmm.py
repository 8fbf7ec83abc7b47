"""The triphone search and forced alignment, against every segmentation counted out."""

import math
from dataclasses import replace
from itertools import combinations, pairwise, product

import pytest
import torch

from vlbr_torch.audio.features import Features
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.models.hmm.gmm.chains import Chain, force_align
from vlbr_torch.models.hmm.gmm.recognizer import GmmRecognizer, GmmSettings
from vlbr_torch.models.hmm.gmm.states import HmmStates
from vlbr_torch.models.hmm.gmm.triphones import tied, triphones
from vlbr_torch.phonetics.classes import PHONE_CLASSES
from vlbr_torch.phonetics.phones import INDEX, PAUSE, PHONES
from vlbr_torch.phonetics.trees import Forest

NAMES = ("pau", "aa", "s")
SAID = [INDEX[name] for name in NAMES]


def random_recognizer(seed):
    """Three phones whose trees ask about both neighbours. The others are never heard."""
    torch.manual_seed(seed)
    asked = torch.tensor([list(PHONE_CLASSES).index(name) for name in NAMES])
    trees, far = [], []
    for phone, _ in product(range(len(PHONES)), range(3)):
        left, right, other = asked[torch.randint(3, (3,))].tolist()
        nodes = [[left, 1, 2], [len(PHONE_CLASSES) + right, ~0, ~1], [other, ~2, ~3]]
        tree = Forest(torch.tensor(nodes), torch.tensor([0]))
        trees.append(tree if phone in SAID else Forest(tree.nodes[:0], torch.tensor([~0])))
        far += [100.0 * (phone not in SAID)] * trees[-1].leaves
    mean = torch.randn(len(far), 6) + torch.tensor(far)[:, None]
    states = HmmStates(mean, 0.5 + torch.rand_like(mean), 0.2 + 0.6 * torch.rand(len(far)))
    bigram = torch.randn(len(PHONES), len(PHONES)).log_softmax(1)
    bigram[PAUSE, PAUSE] = bigram[INDEX["s"], INDEX["aa"]] = -math.inf
    return GmmRecognizer(
        GmmSettings(80, 2, seed % 2, 1.5, -2.0), Forest.join(trees), states, bigram
    )


def random_features(frames):
    return Features(torch.randn(frames, 4), torch.zeros(frames), None, 80)


def segmentations(model, x, states):
    """The score, and the frames in each state, of every way to share ``x`` among ``states``."""
    emission, stay = model(x, states).tolist(), model.stay[states].tolist()
    for cuts in combinations(range(1, len(x)), len(states) - 1):
        spans = list(pairwise((0, *cuts, len(x))))
        score = sum(
            sum(row[state] for row in emission[start:end])
            + (end - start - 1) * math.log(stay[state])
            + math.log(1 - stay[state])
            for state, (start, end) in enumerate(spans)
        )
        yield score, [end - start for start, end in spans]


@pytest.mark.parametrize("seed", range(4))
def test_search_finds_the_best_of_all_phone_strings(seed):
    recognizer = random_recognizer(seed)
    batch = [random_features(frames) for frames in (11, 3, 10, 7)]
    for features, found in zip(batch, recognizer.recognize(batch), strict=True):
        x, rivals = recognizer.settings.observe(features), []
        for phones in (each for count in (1, 2, 3) for each in product(SAID, repeat=count)):
            prior = sum(1.5 * float(recognizer.log_bigram[pair]) + 2 for pair in pairwise(phones))
            states = tied(recognizer.forest, triphones(phones)).flatten()
            for score, frames in segmentations(recognizer.states, x, states):
                rivals.append((prior + score, phones, frames))
        assert max(rivals)[1:] == (found.phones, [n for states in found.states for n in states])


@pytest.mark.parametrize("cost", [0.0, 8.0])
def test_forced_alignment_weighs_every_optional_phone(cost):
    model, states = random_recognizer(0).states, torch.arange(15).view(5, 3)
    model.stay.data.fill_(0.5)
    optional = torch.tensor([True, False, True, False, True])
    chains = [Chain(torch.randn(frames, 6), states, optional) for frames in (13, 6, 9, 12, 15, 5)]
    *paths, impossible = force_align(model, chains, cost)
    assert impossible.misfit == math.inf
    for chain, path in zip(chains, paths, strict=False):
        rivals = []
        for first, inner, last in product((False, True), repeat=3):
            kept = [first, True, inner, True, last]
            for score, frames in segmentations(model, chain.observations, states[kept].flatten()):
                rivals.append((score - cost * inner, kept, frames))
        kept = path.durations.any(1)
        assert max(rivals)[1:] == (kept.tolist(), path.durations[kept].flatten().tolist())


def test_too_few_frames_for_a_phone_are_a_pause():
    one, two = random_recognizer(0).recognize([random_features(1), random_features(2)])
    assert (one.phones, one.durations, two.phones, two.durations) == (
        (PAUSE,),
        (1,),
        (PAUSE,),
        (2,),
    )


def test_unusable_features_are_refused():
    recognizer, features = random_recognizer(0), random_features(9)
    for bad in replace(features, hop=160), replace(features, mcep=features.mcep * math.nan):
        with pytest.raises(VlbrError):
            recognizer.recognize([bad])


def test_a_stored_recognizer_hears_the_same(device):
    recognizer, batch = random_recognizer(1), [random_features(40)]
    recognizer.states.split(3)
    stored = GmmRecognizer.from_part(recognizer.to_part()).to(device)
    assert stored.recognize(batch) == recognizer.recognize(batch)


def test_a_damaged_part_is_refused():
    part = random_recognizer(0).to_part()
    damaged = [Part(part.config | {key: "x"}, part.tensors) for key in [*part.config, "extra"]]
    for key, tensor in part.tensors.items():
        damaged.append(Part(part.config, {k: v for k, v in part.tensors.items() if k != key}))
        for wrong in tensor[1:], tensor * math.nan, tensor.flatten()[0]:
            damaged.append(Part(part.config, part.tensors | {key: wrong}))
    for each in damaged:
        with pytest.raises(VlbrError):
            GmmRecognizer.from_part(each)
