"""The discriminator of the second generation's training."""

import pytest
import torch
from torch.nn import functional

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.bands import loudness, to_bands, to_mcep
from vlbr_torch.training.neural.gen2.discriminator import Discriminator

ROWS = 48
EVERY = torch.ones(1, ROWS)


@pytest.fixture(scope="module")
def real(speech):
    bands = to_bands(Analyzer(160, 39, "adaptive")(speech[None, 8000:]).mcep)[:, : 4 * ROWS]
    return bands - loudness(bands).max()


@pytest.fixture
def discriminator():
    torch.manual_seed(0)
    return Discriminator()


def blurred(bands, kept):
    """With only the share ``kept`` of the cepstra above order 11."""
    coarse = to_bands(functional.pad(to_mcep(bands)[..., :12], (0, 28)))
    return coarse + kept * (bands - coarse)


def test_each_loss_moves_its_own_network_alone(discriminator, real):
    made = blurred(real, 0.5).requires_grad_()
    weights = list(discriminator.parameters())
    fooling, telling = (
        torch.autograd.grad(loss.sum(), [made, *weights], allow_unused=True)
        for loss in discriminator.losses(made, real, EVERY)
    )
    assert fooling[0].any() and all(each is None for each in fooling[1:])
    assert telling[0] is None and all(each.any() for each in telling[1:])


def test_once_trained_it_asks_for_the_missing_fine_structure(discriminator, real):
    optimizer = torch.optim.Adam(discriminator.parameters(), 0.001)
    for _ in range(60):
        optimizer.zero_grad()
        discriminator.losses(blurred(real, 0.4), real, EVERY)[1].backward()
        optimizer.step()
    kept = torch.tensor(0.4, requires_grad=True)
    fooling, telling = discriminator.losses(blurred(real, kept), real, EVERY)
    assert telling < 0.1 and torch.autograd.grad(fooling, kept)[0] < 0


def test_rows_without_weight_are_not_judged(discriminator, real):
    assert not torch.cat(discriminator.losses(blurred(real, 0.5), real, 0 * EVERY)).any()
