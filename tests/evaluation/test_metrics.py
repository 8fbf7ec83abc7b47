import math

import numpy as np
import pytest
import torch
from nnmnkwii.metrics import melcd
from scipy import stats

from vlbr_torch.evaluation.metrics import distances
from vlbr_torch.phonetics.phones import PAUSE


def test_distortion_matches_nnmnkwii_and_ignores_the_gain():
    a, b = torch.randn(2, 50, 25, generator=torch.Generator().manual_seed(0))
    expected = melcd(a[:20, 1:].numpy(), b[:20, 1:].numpy())
    assert distances.mel_cepstral_distortion(a, b, torch.arange(50) < 20) == pytest.approx(expected)


def test_doubling_the_amplitude_is_six_decibels():
    mcep = torch.randn(9, 25, generator=torch.Generator().manual_seed(0)) / 10
    louder = mcep + math.log(2) * torch.eye(25)[0]
    assert distances.energy_error(mcep, louder) == pytest.approx(6.0206, abs=1e-3)


def test_speech_frames_are_those_near_the_loudest():
    amplitude = torch.tensor([[1.0], [0.02], [0.005]])
    assert distances.speech_frames(amplitude.log()).tolist() == [True, True, False]


def test_pitch_is_compared_where_both_are_voiced():
    reference = torch.tensor([100.0, 150, 200, 0, 120])
    error = distances.pitch_error(reference, torch.tensor([200.0, 300, 400, 90, 0]))
    assert error == pytest.approx((1200, 1200, math.sqrt(72500 / 3), 1, 40))
    unvoiced = distances.pitch_error(reference, reference * 0)
    assert math.isnan(unvoiced.median_cents)
    assert unvoiced.voicing_percent == pytest.approx(80)


def test_phone_error_counts_edits_but_not_pauses():
    assert distances.edit_distance("intention", "execution") == 5
    assert distances.edit_distance("", "abc") == distances.edit_distance("abc", "") == 3
    assert distances.phone_error([[PAUSE, 1, 2, 3], [4]], [[1, 5, 3, PAUSE], [4, 4]]) == 50


def test_bootstrap_matches_scipy():
    values = np.random.default_rng(0).exponential(size=80)
    expected = stats.bootstrap([values], np.mean, method="percentile", random_state=0)
    interval = distances.bootstrap([*values, math.nan])
    assert interval == pytest.approx((values.mean(), *expected.confidence_interval), abs=0.02)


def test_bootstrap_weighs_and_prints():
    assert f"{distances.bootstrap([1, 5], [3, 1]):.1f}" == "2.0 [1.0, 5.0]"
    assert math.isnan(distances.bootstrap([]).mean)


def test_one_value_has_no_interval():
    interval = distances.bootstrap([3, math.nan])
    assert f"{interval:.1f}" == "3.0" and math.isnan(interval.low) and math.isnan(interval.high)
