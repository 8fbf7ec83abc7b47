"""The recogniser that hears the waveform: in batches, in pieces, and at any level."""

import pytest
import torch

from tests.calls import seeded_encoder
from tests.tiny import fused, second_networks, second_parts
from vlbr_torch import Codec, VlbrError
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.io.storage import save_model
from vlbr_torch.models.neural.fused import FusedRecognizer
from vlbr_torch.models.neural.moonshine import MoonshineEncoder
from vlbr_torch.models.neural.streaming import StreamingState
from vlbr_torch.training.neural.fusion import with_pretrained_features


@pytest.fixture(scope="module")
def model(tmp_path_factory, speech):
    folder = tmp_path_factory.mktemp("fused") / "model"
    parts = second_parts(speech) | {"recognizer": fused(second_networks()[0]).to_part()}
    save_model(folder, "fused", parts)
    return folder


@pytest.fixture(scope="module")
def codec(model):
    return Codec.load(model)


def test_the_waveform_corrects_the_spectra_and_features_alone_still_serve(codec, speech):
    heard = codec.neural_codec.prepare([speech[8000:24000]])
    plain = second_networks()[0].acoustic_scores(heard)[1]
    assert (codec.recognizer.acoustic_scores(heard)[1] - plain).std() > 0.3
    torch.testing.assert_close(
        codec.recognizer.acoustic_scores(heard._replace(waveform=None))[1], plain
    )


@pytest.mark.parametrize("samples", [1, 639, 640, 1921, 12345])
def test_a_recording_is_heard_alike_alone_and_in_a_batch(codec, speech, samples):
    short = speech[8000 : 8000 + samples]
    alone, both = (
        codec.recognizer.acoustic_scores(codec.neural_codec.prepare(each))[1][0]
        for each in ([short], [short, speech[:30001]])
    )
    torch.testing.assert_close(both[: len(alone)], alone, atol=2e-3, rtol=0)


def test_the_level_has_no_effect(codec, speech):
    loud, quiet = (
        codec.recognizer.pretrained_features(gain * speech[None, :16000], 25) for gain in (1, 0.03)
    )
    torch.testing.assert_close(quiet, loud, atol=2e-3, rtol=0)


def test_a_frame_is_centred_on_its_20_ms(codec):
    class Clock(MoonshineEncoder):
        def forward(self, waveform, *_):
            time = waveform.unfold(1, 895, 384).median(2).values[..., None] / 1e6
            return [torch.cat([time, 1 - time, -torch.ones_like(time)], 2)] * 2

    recognizer, ramp = fused(second_networks()[0]), torch.arange(19200.0)[None]
    recognizer.pretrained_encoder, past = Clock(1), StreamingState()
    pieces = [recognizer.chunk_features(ramp, 640 * done, 5, past) for done in range(0, 30, 5)]
    for found in (recognizer.pretrained_features(ramp, 30), torch.cat(pieces, 1)):
        time, rest, minus = found[0, :-2, :3].T
        centres = 1e6 * ((time - minus) * 3 / (time + rest - 2 * minus) - 1)
        torch.testing.assert_close(centres[2:], 160 + 320 * torch.arange(2.0, 58), atol=2, rtol=0)


def test_a_first_piece_that_hears_everything_is_the_whole(codec, speech):
    waveform = speech[None, 8000:17600]
    piece = codec.recognizer.chunk_features(waveform, 0, 15, StreamingState())
    torch.testing.assert_close(
        piece, codec.recognizer.pretrained_features(waveform, 15), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize(("step", "packet_ms"), [(0, 320), (1, 160)])
def test_a_call_is_heard_as_in_training(model, speech, monkeypatch, step, packet_ms):
    codec, waveform, found = Codec.load(model), speech[:61440], []
    fuse = codec.recognizer.fuse
    monkeypatch.setattr(
        codec.recognizer, "fuse", lambda *x, **k: found.append(x[1]) or fuse(*x, **k)
    )
    encoder = codec.encoder(packet_ms=packet_ms)
    encoder.push(waveform), encoder.flush()
    called = torch.cat(found, 1)

    batch = {"input_waveform": waveform.repeat(2, 1), "is_live": torch.tensor([True, False])}
    trained_on = with_pretrained_features(codec.recognizer, batch, step)["pretrained"]
    torch.testing.assert_close(trained_on[:1], called, atol=1e-3, rtol=0)
    whole = codec.recognizer.pretrained_features(waveform[None], 96)
    torch.testing.assert_close(trained_on[1:], whole, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("chunk_length", "look_ahead"), [(4, 0), (5, 1824), (30, 99999)])
def test_one_pass_gives_what_the_chunks_give_in_turn(codec, speech, chunk_length, look_ahead):
    waveform, state, chunks = torch.stack([speech[:47360], speech[-47360:]]), StreamingState(), []
    for first in range(0, 74, chunk_length):  # longer than attention reaches back
        count = min(chunk_length, 74 - first)
        arrived = waveform[:, : 640 * (first + count) + look_ahead]
        chunks.append(codec.recognizer.chunk_features(arrived, 640 * first, count, state))
    at_once = codec.recognizer.call_features(waveform, chunk_length, look_ahead)
    torch.testing.assert_close(at_once, torch.cat(chunks, 1), atol=1e-3, rtol=0)


def test_a_call_computes_only_its_look_ahead_twice(model, speech):
    codec, frames = Codec.load(model), []
    layer = codec.recognizer.pretrained_encoder.layers[0]
    layer.register_forward_pre_hook(lambda _, given: frames.append(given[0].shape[1]))
    codec.encoder().push(speech)
    assert len(frames) > 8 and max(frames) <= (5120 + 1824) / 384 + 1


def test_gradients_reach_the_waveform_through_the_transformer(codec, speech):
    waveform = speech[8000:16000].clone().requires_grad_()
    heard = codec.neural_codec.prepare([waveform.detach()])._replace(waveform=waveform[None])
    codec.recognizer.acoustic_scores(heard)[0][..., 3, 0].sum().backward()
    assert waveform.grad.isfinite().all() and waveform.grad.abs().max() > 0
    waveform.grad = None
    vocode(codec.synthesizer.trajectories(codec.relax(waveform, 16000))).square().mean().backward()
    assert waveform.grad.isfinite().all() and waveform.grad.abs().max() > 0


def test_on_a_gpu(gpu, codec, model, speech):
    other, waveforms = Codec.load(model, gpu.device), [speech[8000:20000], speech[:16000]]
    assert other.encode(waveforms, 16000) == codec.encode(waveforms, 16000)
    there, here = (seeded_encoder(each).push(speech[:16000]) for each in (other, codec))
    assert there == here


@pytest.mark.parametrize(
    ("transformer", "taken"),
    [({"layers": 0}, [1]), ({"layers": 2, "width": 30, "heads": 2}, [1]), ({"layers": 2}, [3])],
)
def test_impossible_sizes_get_one_line(transformer, taken):
    with pytest.raises(VlbrError, match="transformer has"):
        FusedRecognizer(transformer, taken, **second_networks()[0].options)
