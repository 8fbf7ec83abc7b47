"""The second generation: chunk by chunk it computes what it does for a whole recording."""

from dataclasses import replace

import pytest
import torch

from tests.tiny import SECOND
from vlbr_torch import Codec, change_tempo, shift_pitch
from vlbr_torch.audio.bands import to_bands
from vlbr_torch.audio.features import concatenate
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.coding.splice import crop
from vlbr_torch.models.neural.blocks import Block
from vlbr_torch.models.neural.streaming import StreamingState


@pytest.fixture(scope="module")
def codec(second_model):
    return Codec.load(second_model)


@pytest.fixture(scope="module")
def message(codec, speech):
    return codec.analyze(speech[8000:29000], 16000, 700)


@pytest.mark.parametrize("rows", [1, 2, 5])
@torch.no_grad()
def test_the_recogniser_in_chunks(codec, speech, rows):
    bands, state = (
        to_bands(codec.analyzer(speech[:19200]).mcep)[None],
        StreamingState(is_last=False),
    )
    chunks, found = bands.split(4 * rows, 1), []
    for count, chunk in enumerate(chunks, 1):
        state.is_last = count == len(chunks)
        found.append(codec.recognizer(chunk, state=state)[0])
    torch.testing.assert_close(torch.cat(found, 1), codec.recognizer(bands)[0], atol=2e-4, rtol=0)


@pytest.mark.parametrize("length", [2560, 5120])
def test_the_generator_in_chunks(codec, message, length):
    live = codec.synthesizer.follow(length)
    chunks = [crop(message, at, at + length) for at in range(0, message.samples, length)]
    found = concatenate([*(x for chunk in chunks for x in live.push(chunk)), *live.flush()])
    (whole,) = codec.synthesizer.generate([message])
    torch.testing.assert_close(found.f0, whole.f0, atol=0.01, rtol=0)
    assert (found.mcep - whole.mcep).abs().mean() < 0.01 * whole.mcep.std(0).mean()


def test_a_batch_is_coded_as_each_recording_is(codec, speech):
    waveforms = [speech[8000:20000], speech[:30001]]
    messages = codec.analyze(waveforms, 16000)
    assert messages == [codec.analyze(each, 16000) for each in waveforms]
    for found, each in zip(codec.synthesize(messages), messages, strict=True):
        torch.testing.assert_close(found, codec.synthesize(each), atol=1e-4, rtol=0)


@pytest.mark.parametrize("packet_ms", [80, 120, 160, 1280])
@pytest.mark.parametrize("samples", [100, 5120, 7000])
def test_a_call_is_as_long_as_what_was_said(codec, speech, packet_ms, samples):
    encoder, decoder = codec.encoder(packet_ms=packet_ms), codec.decoder()
    packets = encoder.push(speech[8000 : 8000 + samples]) + encoder.flush()
    heard = torch.cat([*map(decoder.push, packets), decoder.flush()])
    assert len(heard) == samples and heard.isfinite().all()


def test_a_call_looks_under_240_ms_ahead_and_computes_each_row_once(codec, speech, monkeypatch):
    rows, forward = {}, Block.forward

    def counted(block, x, state, gain):
        rows[block, state] = rows.get((block, state), 0) + x.shape[1]
        return forward(block, x, state, gain)

    monkeypatch.setattr(Block, "forward", counted)
    encoder, decoder, heard, late = codec.encoder(packet_ms=160), codec.decoder(), 0, 0
    for end in range(32, 19201, 32):
        late = max(late, end - heard)
        heard += sum(len(decoder.push(each)) for each in encoder.push(speech[end - 32 : end]))
    assert 160 < late / 16 <= 160 + 240
    for packet in encoder.flush():
        decoder.push(packet)
    # The sender also decodes a call's first chunks, each on its own, to check their levels.
    assert [count for count in rows.values() if count > 4] == [30] * 6


def test_a_gap_fades_and_the_speech_after_it_is_as_it_would_have_been(codec, message):
    first, middle, last = (
        crop(message, 0, 5120),
        crop(message, 5120, 10240),
        crop(message, 10240, 20480),
    )
    whole, gappy = codec.synthesizer.follow(5120), codec.synthesizer.follow(5120)
    wanted = concatenate(whole.push(first) + whole.push(middle) + whole.push(last) + whole.flush())
    found = concatenate(gappy.push(first) + gappy.lose(5120) + gappy.push(last) + gappy.flush())
    assert found.mcep[46:50, 0].max() < found.mcep[32:34, 0].mean() - 1
    torch.testing.assert_close(found.mcep[96:], wanted.mcep[96:], atol=0.01, rtol=0)


@torch.no_grad()
def test_edits_can_be_sent(codec, message):
    for edited in (
        shift_pitch(message, 3),
        change_tempo(message, 1.3),
        replace(message, detail=()),
    ):
        assert codec.unpack(codec.pack(edited)) == edited
        assert len(codec.synthesize(edited)) == edited.samples
    low, high = (codec.synthesizer.generate([m])[0].f0 for m in (message, shift_pitch(message, 3)))
    both = (low > 0) & (high > 0)
    assert float((high / low)[both].median()) == pytest.approx(2 ** (3 / 12), rel=0.03)


def test_gradients_reach_the_waveform(codec, speech):
    waveform = speech[8000:16000].clone().requires_grad_()
    given = codec.relax(waveform, 16000, depth=5)
    assert given.detail[..., :5].any() and not given.detail[..., 5:].any()
    vocode(codec.synthesizer.trajectories(given)).square().mean().backward()
    assert waveform.grad.isfinite().all() and waveform.grad.abs().max() > 0


def test_text_is_spoken(codec):
    said = codec.compose("Yes.")
    assert said.sizes == SECOND and codec.unpack(codec.pack(said)) == said
    assert codec.synthesize(said).abs().max() > 0


def test_on_a_gpu(gpu, codec, second_model, speech, message):
    other = Codec.load(second_model, gpu.device)
    assert other.analyze(speech[8000:29000], 16000, 700) == message
    torch.testing.assert_close(
        other.synthesize(message).cpu(), codec.synthesize(message), atol=1e-4, rtol=0
    )
    encoder, decoder = other.encoder(), other.decoder()
    packets = encoder.push(speech[:16000]) + encoder.flush()
    del packets[1]
    assert sum(len(decoder.push(each)) for each in packets) == 16000


@pytest.mark.parametrize("lag", [1, 4])
def test_a_block_gives_the_same_with_and_without_gradients(lag):
    torch.manual_seed(0)
    block, rows = Block(16, lag), torch.randn(3, 200, 16)
    expected = block(rows, StreamingState(), None)
    with torch.no_grad():
        torch.testing.assert_close(block(rows, StreamingState(), None), expected)
