import pytest
import torch

from vlbr_torch.models.hmm.gaussians import Gaussians, Moments, estimate
from vlbr_torch.models.hmm.hsmm.adaptation import cmllr, mllr, regression_classes

LEAVES, BLOCKS, SIZE = 40, 2, 3
CLASSES = torch.arange(LEAVES) % 2


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def voice():
    variance = 0.5 + random(LEAVES, BLOCKS * SIZE, seed=1).abs()
    return Gaussians(3 * random(LEAVES, BLOCKS * SIZE), variance, torch.ones(LEAVES))


def speaker(average, count):
    """Exact moments of the voice's frames after one affine map for each class, and their truth."""
    matrix = (torch.eye(SIZE) + 0.2 * random(2, BLOCKS, SIZE, SIZE, seed=2))[CLASSES]
    mean = (matrix @ average.mean.view(LEAVES, BLOCKS, SIZE, 1))[..., 0] + CLASSES[:, None, None]
    covariance = matrix @ average.variance.view(LEAVES, BLOCKS, SIZE).diag_embed() @ matrix.mT
    scatter = count[:, None, None, None] * (covariance + mean[..., None] * mean[..., None, :])
    first, second = count[:, None] * mean.flatten(1), scatter.diagonal(0, -2, -1).flatten(1)
    truth = mean.flatten(1), covariance.diagonal(0, -2, -1).flatten(1)
    return Moments(count, count, first, second, scatter), *truth


def test_transforms_recover_the_speaker_even_at_leaves_that_had_no_data():
    average = voice()
    moments, mean, variance = speaker(average, 20.0 * (torch.arange(LEAVES) > 9).double())
    torch.testing.assert_close(mllr(average, moments, CLASSES, BLOCKS).mean, mean)
    constrained = cmllr(average, moments, CLASSES, sweeps=30)
    torch.testing.assert_close(constrained.mean, mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(constrained.variance, variance, atol=1e-4, rtol=0)


def test_mllr_is_weighted_least_squares():
    average, count, target = voice(), random(LEAVES, seed=3).abs(), random(LEAVES, 6, seed=4)
    moments = Moments(count, count, count[:, None] * target, target)
    adapted = mllr(average, moments, torch.zeros(LEAVES, dtype=torch.long))
    basis = torch.nn.functional.pad(average.mean, (0, 1), value=1.0)
    for column in range(6):
        root = (count / average.variance[:, column]).sqrt()[:, None]
        row = torch.linalg.lstsq(root * basis, root * target[:, column, None]).solution
        torch.testing.assert_close(adapted.mean[:, column], (basis @ row)[:, 0])


def test_without_data_nothing_moves():
    average = voice()
    nothing = speaker(average, torch.zeros(LEAVES).double())[0]
    for adapted in (
        mllr(average, nothing, CLASSES, BLOCKS),
        cmllr(average, nothing.with_prior(average, 0.1), CLASSES),
        estimate(nothing, average, 1e-3, torch.zeros(())),
    ):
        torch.testing.assert_close(adapted.mean, average.mean)
        torch.testing.assert_close(adapted.variance, average.variance)


def test_map_pools_the_data_with_the_priors_frames():
    """Two frames at 1 and 3 stand for the prior; the data are 6, 6 and two unvoiced frames."""
    prior = Gaussians(torch.tensor([[2.0]]), torch.tensor([[1.0]]), torch.tensor([1.0]))
    moments = Moments.from_rows(torch.tensor([[4.0, 2.0, 12.0, 72.0]]))
    result = estimate(moments, prior, 2, torch.zeros(()))
    assert (result.mean, result.variance) == (4, torch.tensor([1.0, 3, 6, 6]).var(correction=0))
    assert result.weight == pytest.approx(4 / 6)
    assert estimate(moments, prior, 2, torch.tensor(9.0)).variance == 9


def test_regression_classes_follow_the_clusters_as_far_as_the_data_allow():
    cluster = torch.arange(LEAVES) % 4
    mean = 0.1 * random(LEAVES, 2) + torch.tensor([0.0, 10, 100, 110])[cluster, None]
    gaussians, count = (
        Gaussians(mean, torch.ones_like(mean), torch.ones(LEAVES)),
        torch.ones(LEAVES),
    )
    for least, most, expected in [(10, 9, cluster), (11, 9, cluster // 2), (1, 1, 0 * cluster)]:
        classes = regression_classes(gaussians, count, least, most)
        assert torch.equal(classes[:, None] == classes, expected[:, None] == expected)
