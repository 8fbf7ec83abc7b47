import torch

from vlbr_torch.models.first_generation.encoder import NeuralEncoder
from vlbr_torch.models.neural.speaker import Evidence, VoiceTracker, find_voices


def turns(*speakers):
    """Two seconds of speech and a short pause for each speaker number."""
    generator = torch.Generator().manual_seed(0)
    means = 2 * torch.randn(3, 24, generator=generator)
    traits = means[list(speakers)].repeat_interleave(60, 0)
    traits = traits + 2 * torch.randn(traits.shape, generator=generator)
    speech = (torch.arange(len(traits)) % 60 < 50).float()
    return Evidence(traits, torch.full_like(speech, -4), torch.full_like(speech, 1500), speech)


def test_one_speaker_has_one_voice():
    assert len(find_voices(turns(0, 0, 0, 0), False, NeuralEncoder.voice_change_cost)) == 1


def test_the_voice_changes_in_the_pause_before_a_new_speaker():
    voices = find_voices(turns(0, 0, 1, 2, 2), False, NeuralEncoder.voice_change_cost)
    assert [voice.start for voice in voices] == [0, 118, 178]


def test_live_tracking_forgets_the_last_speaker():
    evidence, tracker = turns(0, 0, 1, 1, 1), VoiceTracker(personal=False)
    for row in range(0, 300, 10):
        voice = tracker.update(evidence.select(slice(row, row + 10)), evidence.select(slice(0)))
    assert voice == evidence.select(slice(180, None)).voice(0, personal=False)
