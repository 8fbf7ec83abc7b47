"""A pretrained network as a critic, and Moonshine as that network."""

from dataclasses import replace

import pytest
import torch
from torch.nn import functional

from tests.training.toy import Listener
from vlbr_torch import VlbrError
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.bands import loudness, to_bands, to_mcep
from vlbr_torch.training.neural.gen2.critic import Critic
from vlbr_torch.training.neural.gen2.moonshine import Moonshine, model_path
from vlbr_torch.training.neural.gen2.moonshine_layers import MoonshineLayers


@pytest.fixture(scope="module")
def real(speech):
    features = Analyzer(160, 39, "adaptive", bands=21)(speech[None, 8000:16000].repeat(2, 1))
    bands = to_bands(features.mcep)
    return replace(features, mcep=to_mcep(bands - loudness(bands).max()))


@pytest.fixture
def critic():
    torch.manual_seed(0)
    return Critic(Listener()).train()


def test_the_distance_is_nothing_for_the_same_spectra_and_is_each_stretchs_own(critic, real):
    made = to_bands(real.mcep)
    made[1] = made[1].flip(0)
    same, other = critic(made, real)
    assert same < 1e-6 and other > 0.1


def test_its_gradient_leads_the_spectra_home_and_leaves_the_listener(critic, real):
    tilt = torch.ones((), requires_grad=True)
    critic(to_bands(real.mcep) + 0.3 * tilt * torch.linspace(-1, 1, 40), real).sum().backward()
    assert tilt.grad > 0 and all(each.grad is None for each in critic.parameters())


def test_moonshine_in_torch_agrees_with_onnxruntime(speech):
    try:
        model_path(None)
    except VlbrError as error:
        pytest.skip(str(error))
    x = speech[:32000] * 0.5 / speech[:32000].abs().max()
    ours = functional.layer_norm(MoonshineLayers([6])(x[None])[0][0], (288,)).detach()
    theirs = Moonshine()(x)  # after a gain for each channel, and with 8-bit activations
    gains = (ours * theirs).sum(0) / ours.square().sum(0)
    assert (gains * ours - theirs).square().mean() < 0.01 * theirs.var(0).mean()


@pytest.mark.parametrize("layers", [[], [0], [2, 7]])
def test_moonshine_has_six_layers(layers):
    with pytest.raises(VlbrError, match="layers 1 to 6"):
        MoonshineLayers(layers)
