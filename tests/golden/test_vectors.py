"""Released streams and packets decode as they did, and the vectors notice when they do not."""

from functools import cache

import pytest
import torch

from tests.golden import vectors
from tests.golden.vectors import CASES, band_spectra, beyond_tolerance, measure
from vlbr_torch import Codec
from vlbr_torch.io.storage import load_model

GENERATIONS = ("general-2", "general-1")
load = cache(Codec.load)


@pytest.mark.parametrize("name", CASES)
def test_a_vector_gives_its_message_its_parameters_and_its_sound(name):
    case, vector = CASES[name], vectors.read(name)
    codec = load(case.model, synthesizer=case.synthesizer)
    if not case.live:
        message = codec.unpack(vector.data)
        assert vectors.layers(message) == vector.message
        assert codec.pack(message) == vector.data
    assert not beyond_tolerance(measure(codec, vector.data), vector.tensors)


@pytest.mark.parametrize("model", GENERATIONS)
def test_white_noise_of_the_right_loudness_fails(model):
    vector = vectors.read(model)
    speech = load(model, synthesizer=None).decode(vector.data).view(-1, 160)
    noise = torch.randn(speech.shape, generator=torch.Generator().manual_seed(0))
    noise *= speech.norm(dim=1, keepdim=True) / noise.norm(dim=1, keepdim=True)
    impostor = vector.tensors | {"spectra": band_spectra(noise.flatten())}
    assert beyond_tolerance(impostor, vector.tensors)["spectra"] > 20


@pytest.mark.parametrize("model", GENERATIONS)
@pytest.mark.parametrize(
    ("setting", "value", "parameter"),
    [("periodicity", 1.4, "aperiodicity"), ("sharpening", 0.0, "mcep")],
)
def test_another_periodicity_or_no_post_filter_fails(model, setting, value, parameter):
    stored = load_model(model)
    stored.parts["generator"].config[setting] = value
    codec, file, call = Codec(stored), vectors.read(model), vectors.read(f"{model}-live")
    assert set(beyond_tolerance(measure(codec, file.data), file.tensors)) == {parameter, "spectra"}
    assert set(beyond_tolerance(measure(codec, call.data), call.tensors)) == {"spectra"}
