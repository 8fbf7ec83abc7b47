"""The decoder of Tokuda et al., against the paper's equations."""

import math

import pytest
import torch

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.message import Message
from vlbr_torch.models.hmm.gaussians import Gaussians
from vlbr_torch.models.hmm.gmm.synthesizer import HmmSynthesizer
from vlbr_torch.models.hmm.streams import Stream
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.phonetics.trees import Forest


def untied(mean, variance):
    forest = Forest(torch.zeros(0, 3, dtype=torch.long), ~torch.arange(len(mean)))
    return Stream(forest, Gaussians(mean, variance, (torch.arange(len(mean)) % 2).float()))


@pytest.fixture
def voice():
    torch.manual_seed(0)
    count = len(PHONES)
    spectrum = untied(torch.randn(3 * count, 6), 0.1 + torch.rand(3 * count, 6))
    means, variances = torch.tensor([[4.0, 6, 5], [1, 4, 1]])[:, None].expand(2, count, 3)
    return HmmSynthesizer(spectrum, untied(means, variances), 80, torch.zeros(2))


def message(durations, hop=80, states=(), short=0):
    phones = tuple(range(1, 1 + len(durations)))
    return Message(sum(durations) * hop - short, hop, phones, durations, (), states)


def test_a_phone_is_divided_by_equations_8_and_9(voice):
    frames = voice.state_frames(message((15, 27, 9, 3)))  # ρ is 0, 2 and -1; no state is empty
    assert frames.tolist() == [[4, 6, 5], [6, 14, 7], [3, 2, 4], [1, 1, 1]]


def test_spectra_maximise_equation_5(voice, device):
    states = ((2, 3, 1), (0, 4, 2))
    path = torch.arange(3, 9).repeat_interleave(torch.tensor(states).flatten())
    eye = torch.eye(12)
    windows = torch.cat([eye, (eye[2:] - eye[:-2]) / 2, eye[2:] - 2 * eye[1:-1] + eye[:-2]])
    expected = []
    for d in range(2):
        mean, variance = (
            torch.cat([each[path, d], each[path[1:-1], 2 + d], each[path[1:-1], 4 + d]])
            for each in (voice.spectrum.mean, voice.spectrum.variance)
        )
        weighted = windows.T / variance
        expected.append(torch.linalg.solve(weighted @ windows, weighted @ mean))
    found = voice.to(device).generate([message((30,)), message((6, 6), states=states)])[1]
    torch.testing.assert_close(found.mcep.cpu(), torch.stack(expected, 1), rtol=1e-3, atol=1e-4)
    assert torch.equal(found.f0.cpu() > 0, path % 2 == 1)


@pytest.mark.parametrize("hop", [16, 80, 100, 320])
@pytest.mark.parametrize(
    "states", [(), ((1, 0, 0), (2, 2, 3), (0, 0, 2)), ((1, 0), (3, 4), (1, 1))]
)
def test_any_timing_fills_the_message(voice, hop, states):
    sent = message((1, 7, 2), hop, states, short=hop - 1)
    (features,) = voice.generate([sent])
    assert features.mcep.shape == (frame_count(sent.samples, 80), 2)
    assert features.mcep.isfinite().all()


def test_a_stored_voice_speaks_the_same_and_a_damaged_one_is_refused(voice):
    part, sent = voice.to_part(), [message((9, 20))]
    spoken = HmmSynthesizer.from_part(part).generate(sent)[0].mcep
    torch.testing.assert_close(spoken, voice.generate(sent)[0].mcep, rtol=0, atol=0.01)
    for key, tensor in part.tensors.items():
        for wrong in (tensor[1:], tensor * math.nan) if tensor.numel() else ():
            with pytest.raises(VlbrError):
                HmmSynthesizer.from_part(Part(part.config, part.tensors | {key: wrong}))
