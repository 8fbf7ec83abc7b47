import subprocess
import sys

import pytest
import torch

from vlbr_torch import Codec, VlbrError, change_tempo, shift_pitch, vocode
from vlbr_torch.coding import receiver, sender
from vlbr_torch.message import GRID
from vlbr_torch.prosody.pitch.contour import contour


def test_a_batch_decodes_as_each_stream_does_alone(tiny_model, speech, device):
    codec = Codec.load(tiny_model, device)
    streams = codec.encode([speech[:30001], speech[:81], speech, speech[20000:]], 16000)
    for together, stream in zip(codec.decode(streams), streams, strict=True):
        assert together.device.type == device.type
        torch.testing.assert_close(together, codec.decode(stream), atol=2e-3, rtol=0)


def test_unpack_undoes_pack(codec, speech):
    message = codec.analyze(speech, 16000)
    for edited in (message, shift_pitch(message, -3), change_tempo(message, 1.7)):
        assert codec.unpack(codec.pack(edited)) == edited


def test_edits_do_what_they_say(codec, speech):
    message = codec.analyze(speech, 16000)
    assert change_tempo(message, 0.5).samples == 2 * message.samples
    ratio = contour(shift_pitch(message, 12), 160) / contour(message, 160)
    assert ratio.median().item() == pytest.approx(2, rel=1e-3)
    slow = contour(change_tempo(message, 0.5), 160)[::2] / contour(message, 160)
    assert slow.log2().abs().median() < 0.03


def test_blocks_give_the_speech_that_one_pass_does(codec, speech, monkeypatch):
    data = codec.encode(speech[:-7], 16000)
    whole = codec.decode(data)
    monkeypatch.setattr(receiver, "BLOCK", 5 * GRID)
    torch.testing.assert_close(torch.cat([*codec.decode_blocks(data)]), whole, atol=2e-3, rtol=0)


def test_blocks_give_the_phones_that_one_pass_does(codec, speech, monkeypatch):
    whole = codec.analyze(speech, 16000)
    monkeypatch.setattr(sender, "BLOCK", 6 * GRID)
    blocked = codec.unpack(codec.encode_blocks(speech.split(777)))
    assert (blocked.phones, blocked.durations) == (whole.phones, whole.durations)


def test_gradients_reach_the_audio_the_pitch_and_every_network(tiny_model, speech):
    codec, audio = Codec.load(tiny_model), speech[8000:24000].clone().requires_grad_()
    conditions = codec.relax(audio, 16000)
    conditions = conditions._replace(cents=conditions.cents.requires_grad_())
    conditions.phones.retain_grad()
    vocode(codec.synthesizer.trajectories(conditions)).square().mean().log().backward()
    weights = [codec.recognizer.head.weight, codec.synthesizer.coarse.project.weight]
    for value in (audio, conditions.cents, conditions.phones, *weights):
        assert value.grad.isfinite().all() and value.grad.any()


def test_the_generator_looks_at_most_three_rows_ahead(codec, speech):
    conditions = codec.synthesizer.conditions([codec.analyze(speech, 16000)])
    detail = conditions.detail.requires_grad_()
    (gradient,) = torch.autograd.grad(codec.synthesizer(conditions).mean[0, 83].sum(), detail)
    assert gradient[0].any(1).nonzero().max() == 83 // 4 + 3


def test_the_tensor_work_stays_on_the_device(tiny_model, speech):
    """The meta device refuses any CPU tensor mixed in, and any reading of a value."""
    codec = Codec.load(tiny_model)
    messages = codec.analyze([speech, speech[:9000]], 16000)
    codec = Codec.load(tiny_model, "meta")
    assert [len(each) for each in codec.synthesize(messages)] == [len(speech), 9000]
    batch = codec.neural_codec.prepare([speech, speech[:9000]])
    scores = codec.recognizer.acoustic_scores(batch).log_posterior
    assert codec.recognizer.search(scores, batch.frame_counts(320)).is_meta
    assert codec.relax(speech, 16000, 4).detail.is_meta


def test_an_absent_device_or_synthesiser_is_named(tiny_model):
    with pytest.raises(VlbrError, match="device 'cuda:99' cannot be used"):
        Codec.load(tiny_model, "cuda:99")
    with pytest.raises(VlbrError, match="no synthesiser 'hsmm'; choose generator"):
        Codec.load(tiny_model, synthesizer="hsmm")


def test_coding_imports_nothing_that_serves_training(tiny_model):
    script = (
        "import sys, torch, vlbr_torch\n"
        f"codec = vlbr_torch.Codec.load({str(tiny_model)!r})\n"
        "codec.decode(codec.encode(torch.zeros(999), 16000))\n"
        "heavy = {'hydra', 'pytorch_lightning', 'scipy', 'sympy', 'torchaudio'}\n"
        "print(sorted(heavy & set(sys.modules)))"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "[]\n", result.stderr
