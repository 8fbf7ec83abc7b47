import math

import pytest
import torch
from sklearn.tree import DecisionTreeRegressor

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.trees import Forest
from vlbr_torch.training.clustering import gaussian_score, grow_tree, mdl_threshold, pool


def problem(contexts=900, questions=12):
    """Noisy points whose mean depends on three of the questions, in four regions."""
    generator = torch.Generator().manual_seed(0)
    answers = torch.rand(contexts, questions, generator=generator) < 0.5
    region = torch.where(answers[:, 3], answers[:, 5].long(), 2 + answers[:, 7].long())
    points = 3.0 * region[:, None] + torch.randn(contexts, 4, generator=generator).double()
    statistics = torch.cat([torch.ones(contexts, 1), points, points.square()], dim=1)
    return answers, region, points, statistics


def same_partition(a, b):
    return torch.equal(a[:, None] == a, b[:, None] == b)


def test_score_is_the_likelihood_under_the_floored_gaussian():
    _, _, points, statistics = problem()
    for floor in (1e-3, 50.0):
        deviation = points.var(0, correction=0).clamp(min=floor).sqrt()
        expected = torch.distributions.Normal(points.mean(0), deviation).log_prob(points).sum()
        assert gaussian_score(floor)(statistics.sum(0)) == pytest.approx(float(expected))


def test_mdl_finds_the_true_regions_and_stops():
    answers, region, _, statistics = problem()
    assert mdl_threshold(statistics) == pytest.approx(4 * math.log(900))
    tree = grow_tree(answers, statistics, gaussian_score(1e-3), threshold=mdl_threshold(statistics))
    assert same_partition(tree.lookup(answers), region)


def test_a_fixed_variance_gives_scikit_learns_tree():
    answers, _, points, statistics = problem()
    tree = grow_tree(
        answers, statistics, gaussian_score(1e3), threshold=0, min_occupancy=20, max_leaves=15
    )
    peer = DecisionTreeRegressor(max_leaf_nodes=15, min_samples_leaf=20).fit(answers, points)
    leaves = tree.lookup(answers)
    assert same_partition(leaves, torch.from_numpy(peer.apply(answers)))
    assert pool(statistics, leaves, tree.leaves)[:, 0].min() >= 20


def test_joined_trees_keep_their_leaves_apart_and_survive_storage():
    answers, _, _, statistics = problem()
    trees = [
        grow_tree(answers, statistics, gaussian_score(1e-3), threshold=0, max_leaves=size)
        for size in (3, 1, 6)
    ]
    forest = Forest.from_tensors(Forest.join(trees).to_tensors("t"), "t", 12)
    expected = [tree.lookup(answers) + first for tree, first in zip(trees, (0, 3, 4), strict=True)]
    assert forest.leaves == 10
    assert torch.equal(forest.lookup_all(answers), torch.stack(expected, dim=1))
    assert torch.equal(forest.lookup(answers, torch.full((900,), 2)), expected[2])


@pytest.mark.parametrize(
    "nodes", [[[0, 0, -1]], [[9, -1, -2]], [[0, -1, -1]], [[0, -1, -2], [0, 1, -3]], [[0, -1]]]
)
def test_loops_and_strays_are_refused(nodes):
    with pytest.raises(VlbrError, match="decision trees"):
        Forest.from_tensors({"t.nodes": torch.tensor(nodes), "t.roots": torch.tensor([0])}, "t", 2)
