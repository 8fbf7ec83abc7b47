import math

import numpy as np
import pysptk
import pytest
import torch

from vlbr_torch.audio.energy import log_energy
from vlbr_torch.audio.features import ALPHA, Features
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.phonetics.phones import INDEX
from vlbr_torch.prosody.labels import SyllableCodebook, syllable_averages

PHONES = [INDEX[name] for name in ("pau", "s", "iy", "t", "ax")]


def flat(f0, gain, hop=80):
    mcep = torch.zeros(len(f0), 5)
    mcep[:, 0] = torch.tensor(gain)
    return Features(mcep, torch.tensor(f0), None, hop)


def test_energy_is_that_of_sptks_impulse_response():
    mcep = np.array([-3.0, 1.2, -0.4, 0.3, 0.1])
    response = pysptk.c2ir(pysptk.freqt(mcep, 255, -ALPHA), 256)
    assert log_energy(torch.tensor(mcep)) == pytest.approx(math.log(response @ response), abs=0.05)


def test_averages_take_voiced_frames_for_pitch_and_all_for_energy():
    features = flat([0.0, 0, 0, 0, 100, 400, 0, 0, 0, 0], [9.0, 9, -1, -1, -2, -2, -3, -3, -3, -3])
    averages = syllable_averages(PHONES, [1] * 5, 160, features)
    expected = torch.tensor([[math.log(200), -3], [math.nan, -6]]).double()
    torch.testing.assert_close(averages, expected, equal_nan=True, atol=1e-5, rtol=0)


def test_eight_equal_cells_span_three_deviations_each_way():
    codebook = SyllableCodebook.from_averages(torch.tensor([[4.9, -8], [5.1, -4], [math.nan, -6]]))
    assert codebook.mean == pytest.approx((5, -6)) and codebook.deviation[0] == pytest.approx(
        0.1, 1e-4
    )
    scores = torch.tensor([-9, -2.26, -2.24, -0.01, 0.01, 2.24, 2.26, 9])[:, None]
    labels = codebook.quantize(
        torch.tensor(codebook.mean) + scores * torch.tensor(codebook.deviation)
    )
    assert labels == tuple((k, k) for k in (0, 0, 1, 3, 4, 6, 7, 7))


def test_unvoiced_and_vanishing_syllables_still_get_labels():
    codebook = SyllableCodebook((5.0, -6.0), (0.1, 2.0))
    assert codebook.quantize(torch.tensor([[9, -5.5], [math.nan, -99]])) == ((7, 4), (7, 0))
    assert codebook.label(PHONES, [1] * 5, 16, flat([0.0], [-2.9])) == ((4, 4), (4, 4))
    assert codebook.label([0], [1], 80, flat([0.0], [0.0])) == ()


def test_storage():
    codebook = SyllableCodebook((5.0, -6.0), (0.1, 2.0))
    config = codebook.to_part().config
    assert SyllableCodebook.from_part(Part(config, {})) == codebook
    for damage in ({"mean": [1]}, {"mean": None}, {"deviation": [0, 1]}, {"mean": [math.nan, 0]}):
        with pytest.raises(VlbrError, match="codebook"):
            SyllableCodebook.from_part(Part(config | damage, {}))
    with pytest.raises(VlbrError, match="two voiced syllables"):
        SyllableCodebook.fit([])
