"""The parts of the networks' objectives, and the optimiser, each on its own."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import pytorch_lightning as pl
import torch
from torch.nn import functional
from torch.utils.data import DataLoader

from tests.tiny import second_networks
from tests.training.toy import Listener, TimeTeller
from vlbr_torch import VlbrError
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.bands import loudness, to_bands, to_mcep
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.training.neural.discriminator import Discriminator
from vlbr_torch.training.neural.distillation import TeacherTargets
from vlbr_torch.training.neural.module import Schedule, TrainingModule
from vlbr_torch.training.neural.perceptual import AsrFeatureLoss
from vlbr_torch.training.neural.pretrained import MoonshineLayers
from vlbr_torch.training.neural.recognizer import sequence_loss
from vlbr_torch.training.neural.soap import Soap


@pytest.fixture(scope="module")
def target(speech):
    """Two copies of two seconds, relative to their peak."""
    features = Analyzer(160, 39, "adaptive", bands=21)(speech[None, 8000:38720].repeat(2, 1))
    bands = to_bands(features.mcep)
    return replace(features, mcep=to_mcep(bands - loudness(bands).max()))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_the_asr_feature_loss_is_each_stretch_s_own_and_leads_the_spectra_home(target):
    loss, tilt = AsrFeatureLoss(Listener()).eval(), torch.tensor([0.0, 1.0], requires_grad=True)
    tilted = target.mcep + 0.5 * tilt[:, None, None] * (torch.arange(40) == 1)
    same, other = loss.distance(tilted, target)
    assert same < 1e-6 and other > 0.01 and torch.autograd.grad(other, tilt)[0][1] > 0


def test_a_listener_that_skips_stretches_counts_the_others_for_more(target):
    bands, listener = to_bands(target.mcep), Listener().eval()
    tilted = to_bands(target.mcep + 0.5 * (torch.arange(40) == 1)).requires_grad_()
    batch = {"target_f0": target.f0, "target_aperiodicity": target.aperiodicity}
    step = SimpleNamespace(batch=batch, target_bands=bands, arrived_bands=tilted)
    whole, half = (AsrFeatureLoss(listener, every)(step) for every in (1, 2))
    assert half[1] == 0 and half.mean().item() == pytest.approx(whole.mean().item(), rel=0.1)
    read, skipped = torch.autograd.grad(half.sum(), tilted)[0]
    assert read.any() and not skipped.any()
    with pytest.raises(VlbrError, match="every must be a whole number"):
        AsrFeatureLoss(listener, 0)


@pytest.mark.parametrize("layers", [[], [0], [2, 7]])
def test_moonshine_has_six_layers(layers):
    with pytest.raises(VlbrError, match="layers 1 to 6"):
        MoonshineLayers(layers)


def test_a_teacher_s_frames_are_brought_to_the_right_times_and_standardised(speech):
    waveform = speech[:32000].view(2, -1)[:, : 24 * 640]  # under a second, so it is padded
    teacher = TeacherTargets(TimeTeller(), waveform)
    features = teacher(waveform)
    times = (features * teacher.deviation + teacher.mean)[0, 1:, 0]
    torch.testing.assert_close(times, 4 * torch.arange(1, 24) + 1.5, atol=0.01, rtol=0)
    assert features.mean((0, 1)).abs().max() < 1e-4 and 0.95 < features[..., 0].std() < 1.05


def blurred(bands, kept):
    """With only the share ``kept`` of the cepstra above order 11."""
    coarse = to_bands(functional.pad(to_mcep(bands)[..., :12], (0, 28)))
    return coarse + kept * (bands - coarse)


def test_each_adversarial_loss_moves_its_own_network_alone(target):
    discriminator, real = Discriminator(), to_bands(target.mcep[:1])
    decoded = blurred(real, 0.5).requires_grad_()
    fooling, telling = (
        torch.autograd.grad(loss.sum(), [decoded, *discriminator.parameters()], allow_unused=True)
        for loss in (discriminator.generator_loss(decoded), discriminator.own_loss(decoded, real))
    )
    assert fooling[0].any() and all(gradient is None for gradient in fooling[1:])
    assert telling[0] is None and all(gradient.any() for gradient in telling[1:])


def test_a_trained_discriminator_asks_for_the_missing_fine_structure(target):
    discriminator, real = Discriminator(), to_bands(target.mcep[:1])
    optimizer = torch.optim.Adam(discriminator.parameters(), 0.001)
    for _ in range(60):
        optimizer.zero_grad()
        (telling := discriminator.own_loss(blurred(real, 0.4), real).mean()).backward()
        optimizer.step()
    kept = torch.tensor(0.4, requires_grad=True)
    fooling = discriminator.generator_loss(blurred(real, kept)).mean()
    assert telling < 0.1 and torch.autograd.grad(fooling, kept)[0] < 0


def test_the_sequence_loss_prefers_the_true_phones_at_any_times():
    recognizer, spoken = second_networks()[0], [3] * 4 + [7] * 4
    states = torch.tensor([spoken]) * STATES + torch.tensor([0, 0, 1, 1] * 2)
    log_posterior = (12.0 * functional.one_hot(states, 82)).log_softmax(2).view(1, 8, 41, 2)
    true, shifted, wrong = (
        sequence_loss(recognizer, log_posterior, torch.tensor([phones])).item()
        for phones in (spoken, [3] * 2 + [7] * 6, [3] * 4 + [9] * 4)
    )
    assert true == pytest.approx(shifted) == pytest.approx(0, abs=0.01)
    assert wrong > 3


def test_soap_is_adam_for_a_vector_and_beats_it_on_correlated_inputs():
    def final_loss(make_optimizer, shape):
        torch.manual_seed(0)
        rotation = torch.linalg.qr(torch.randn(12, 12))[0]
        x = torch.randn(64, 12) * torch.logspace(0, -2, 12) @ rotation
        y, weight = x @ torch.randn(12, 24), torch.zeros(shape, requires_grad=True)
        optimizer = make_optimizer([weight], 0.1, weight_decay=0.0)
        for step in range(120):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 120)
            optimizer.zero_grad()
            (loss := (x @ weight.view(24, 12).T - y).square().mean()).backward()
            optimizer.step()
        return loss.item()

    def adam(*arguments, **options):
        return torch.optim.AdamW(*arguments, betas=(0.9, 0.98), eps=1e-9, **options)

    assert final_loss(Soap, (288,)) == pytest.approx(final_loss(adam, (288,)), rel=0.01)
    assert final_loss(Soap, (24, 12)) < 0.3 * final_loss(adam, (24, 12))


@pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
@pytest.mark.parametrize(("bad_steps", "survives"), [([1, 3], True), ([1, 2], False)])
def test_one_bad_batch_is_passed_over_but_not_two_in_a_row(bad_steps, survives):
    module = TrainingModule(Schedule(5, 0.1, 0, 0, "32-true", 0))
    module.layer = torch.nn.Linear(2, 2)
    module.training_losses = lambda batch: {"loss": module.layer(batch["x"]).square().sum()}
    batches = [{"x": torch.full((2,), torch.nan if i in bad_steps else 1.0)} for i in range(5)]
    options = {"logger": False, "enable_checkpointing": False, "limit_val_batches": 0}
    pl.Trainer(accelerator="cpu", max_steps=5, **options).fit(module, DataLoader(batches))
    assert module.layer.weight.isfinite().all() == survives
