import pytest
import torch

from tests.tiny import tiny_networks
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.bands import to_bands
from vlbr_torch.models.first_generation.recognizer import HybridRecognizer


@pytest.fixture(scope="module")
def features(speech):
    return Analyzer(160, 39, "adaptive")(speech)


def test_it_looks_exactly_five_frames_ahead(features):
    bands = to_bands(features.mcep)[None].requires_grad_()
    tiny_networks()[0](bands)[0][0, 50, 3, 0].backward()
    assert bands.grad[0].any(1).nonzero().max() == 2 * (50 + 5) + 1


def test_gain_has_no_effect(features):
    recognizer, bands = tiny_networks()[0], to_bands(features.mcep)[None] + 2
    torch.testing.assert_close(recognizer(bands)[0], recognizer(bands + 3.5)[0], atol=1e-3, rtol=0)


def test_a_batch_is_recognised_as_each_alone(features, device):
    recognizer = tiny_networks()[0].to(device)
    batch = [features.select(slice(length)) for length in (301, 1, 120)]
    found = recognizer.recognize(batch)
    assert found == [recognizer.recognize([each])[0] for each in batch]
    assert [each.frames for each in found] == [151, 1, 60]
    assert min(found[0].durations[:-1]) >= 2


def test_large_matrices_are_stored_in_eight_bits(features):
    torch.manual_seed(0)
    recognizer, bands = HybridRecognizer(128, [0, 1], 0.5, 1, 0), to_bands(features.mcep)[None]
    part = recognizer.to_part()
    assert part.tensors["stack.blocks.0.taps.weight"].nbytes == 128 * 384
    stored = HybridRecognizer.from_part(part)
    torch.testing.assert_close(stored(bands)[0], recognizer(bands)[0], atol=0.02, rtol=0)
