"""`NeuralCodec`: batches, gradients, identity, and life inside a user's module."""

import copy
from dataclasses import replace

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close

from vlbr_torch import Codec, NeuralCodec, VlbrError
from vlbr_torch.coding import sender
from vlbr_torch.io.storage import load_model
from vlbr_torch.message import GRID


@pytest.fixture(scope="module")
def recordings(speech):
    return [speech[6000:30001], speech[20000:29000], speech[33000:33100]]


@pytest.fixture(scope="module")
def batch(recordings):
    return pad_sequence(recordings, batch_first=True), torch.tensor([*map(len, recordings)])


@pytest.fixture(scope="module", params=["general-2", "general-1", "slt"])
def shipped(request):
    return request.param, NeuralCodec.load(request.param)


@pytest.fixture(scope="module")
def general():
    return NeuralCodec.load()


@pytest.fixture
def model(second_model):
    return NeuralCodec.load(second_model)


def assert_sounds_alike(audio, expected):
    """F0 differs in its last bit between batches, and the vocoder sums it into a phase."""
    assert (audio - expected).norm() <= 5e-3 * expected.norm()


def test_it_sends_and_plays_what_the_codec_does(shipped, recordings, batch):
    name, model = shipped
    codec, tokens = Codec.load(name), model.encode(*batch, bitrate=500)
    streams = model.pack(tokens)
    assert streams == [codec.encode(recording, 16000, 500) for recording in recordings]
    assert tokens.to_messages() == [codec.unpack(stream) for stream in streams]
    assert model.bits(tokens).tolist() == [8 * len(stream) for stream in streams]
    for name, tensor in model.unpack(streams).tensors().items():
        assert tensor.equal(getattr(tokens, name)), name
    for audio, stream, length in zip(model.decode(tokens), streams, batch[1], strict=True):
        assert_sounds_alike(audio[:length], codec.decode(stream))
        assert not audio[length:].any()


def test_the_padding_changes_nothing(general, batch):
    audio, lengths = batch
    wider = nn.functional.pad(audio, (0, 5000))
    wider = wider.masked_fill(torch.arange(wider.shape[1]) >= lengths[:, None], torch.nan)
    output, plain = (
        general(wider.requires_grad_(), lengths, rate_level=9),
        general(*batch, rate_level=9),
    )
    assert output.tokens.to_messages() == plain.tokens.to_messages()
    assert output.audio.equal(nn.functional.pad(plain.audio, (0, 5000)))
    (gradient,) = torch.autograd.grad(output.audio.square().sum() + output.bits.sum(), wider)
    assert gradient.isfinite().all() and not gradient[wider.isnan()].any()


def test_each_recording_can_have_its_own_rate_level(general, recordings, batch):
    messages = general.encode(*batch, rate_level=torch.tensor([30, 0, 7])).to_messages()
    for message, recording, level in zip(messages, recordings, (30, 0, 7), strict=True):
        assert [message] == general.encode(recording[None], rate_level=level).to_messages()
        assert {len(frame) for frame in message.detail} == ({level} if level else set())


def test_a_rate_level_needs_no_range_coder(model, batch):
    model.origin = None
    assert model.decode(model.encode(*batch, rate_level=5)).shape == batch[0].shape


@pytest.mark.parametrize("rate", [{"rate_level": 10}, {"bitrate": 600}])
def test_forward_has_the_values_of_encode_and_decode_and_gradients_too(shipped, batch, rate):
    _, model = shipped
    audio = batch[0].clone().requires_grad_()
    output, tokens = model(audio, batch[1], **rate), model.encode(*batch, **rate)
    assert output.tokens.to_messages() == tokens.to_messages()
    assert output.bits.equal(model.bits(tokens))
    assert_sounds_alike(output.audio, model.decode(tokens))

    networks = model.recognizer, model.encoder, model.generator
    inputs = [
        audio,
        *(next(x for x in network.parameters() if x.requires_grad) for network in networks),
    ]
    for gradient in torch.autograd.grad(output.audio.square().sum(), inputs):
        assert gradient.isfinite().all() and gradient.any()


def test_every_weight_of_the_encoder_and_the_generator_learns(model, batch):
    output = model(*batch, rate_level=torch.tensor([12, 4, 1]))
    (output.audio.square().mean().log() + output.bits.mean()).backward()
    weights = [*model.encoder.named_parameters(), *model.generator.named_parameters()]
    weights.append(("entropy", model.entropy.past.weight))
    assert [name for name, weight in weights if weight.grad is None or not weight.grad.any()] == []


def test_descending_the_gradient_of_bits_saves_real_bits(general, batch):
    tokens = general.encode(*batch, rate_level=30)
    codes = tokens.codes.float().requires_grad_()
    for _ in range(10):
        (gradient,) = torch.autograd.grad(general.bits(replace(tokens, codes=codes)).sum(), codes)
        codes = codes - 0.02 * gradient
    assert general.bits(replace(tokens, codes=codes))[0] < 0.9 * general.bits(tokens)[0]
    (gradient,) = torch.autograd.grad(general.decode(replace(tokens, codes=codes)).std(), codes)
    assert gradient[0, :, :30].any() and not gradient[:, :, 30:].any()


def test_a_long_recording_is_analysed_in_the_codecs_blocks(
    second_model, model, speech, monkeypatch
):
    monkeypatch.setattr(sender, "BLOCK", 8 * GRID)
    audio = speech[None].clone().requires_grad_()
    output = model(audio, bitrate=500)
    assert model.pack(output.tokens) == [Codec.load(second_model).encode(speech, 16000, 500)]
    output.audio[0, -8000:].square().sum().backward()
    assert audio.grad[0, -8000:].any()


@pytest.mark.parametrize(
    "name", ["generator.head.bias", "generator.quantizer.log_gains", "entropy.carry"]
)
def test_changed_weights_never_pass_for_the_stored_model(
    name, second_model, model, batch, tmp_path
):
    earlier = model.encode(*batch, rate_level=6)
    model.get_parameter(name).data += 0.05
    tokens = model.encode(*batch, bitrate=600)
    bits, audio = model.bits(tokens), model.decode(tokens)
    with pytest.raises(VlbrError, match="save"):
        model.pack(earlier)
    with pytest.raises(VlbrError, match="trained copy"):
        NeuralCodec.load(second_model).pack(tokens)
    with pytest.raises(VlbrError, match="another model"):
        Codec.load(second_model).pack(tokens.to_messages()[0])

    model.save(tmp_path / "mine")
    streams, saved = model.pack(tokens), NeuralCodec.load(tmp_path / "mine")
    assert [8 * len(stream) for stream in streams] == bits.tolist()
    assert saved.decode(saved.unpack(streams)).equal(audio)
    assert saved.pack(earlier) == model.pack(earlier)
    assert len(Codec.load(tmp_path / "mine").decode(streams[0])) == batch[1][0]
    with pytest.raises(VlbrError, match="another model"):
        Codec.load(second_model).decode(streams[0])


def test_a_codec_whose_generator_was_trained_makes_no_streams(second_model, speech):
    codec = Codec.load(second_model)
    message = codec.analyze(speech[:8000], 16000)
    codec.synthesizer.head.bias.data += 0.05
    for send in (lambda: codec.pack(message), lambda: codec.encode(speech, 16000), codec.encoder):
        with pytest.raises(VlbrError, match="save"):
            send()


def test_training_the_sender_keeps_the_identity(shipped, batch, tmp_path):
    name, model = shipped[0], copy.deepcopy(shipped[1])
    model.encoder.head.bias.data += 0.3
    streams = model.pack(model.encode(*batch))
    model.save(tmp_path / "mine")
    before, after = load_model(name), load_model(tmp_path / "mine")
    assert after.identity == before.identity
    assert after.parts["recognizer"].tensors.keys() == before.parts["recognizer"].tensors.keys()
    saved = NeuralCodec.load(tmp_path / "mine")
    assert_close(saved.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert len(Codec.load(name).decode(streams[0])) == batch[1][0]


def test_it_trains_inside_a_lightning_module(model, second_model, batch):
    class Enhancer(pl.LightningModule):
        def __init__(self, codec):
            super().__init__()
            self.filter, self.codec = nn.Conv1d(1, 1, 3, padding=1), codec.train()
            codec.recognizer.requires_grad_(False)

        def training_step(self, batch):
            audio, lengths = batch
            output = self.codec(self.filter(audio[:, None])[:, 0], lengths, rate_level=6)
            return (output.audio - audio).square().mean() + 1e-4 * output.bits.mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 1e-3)

    enhancer = Enhancer(model)
    before = copy.deepcopy(enhancer.state_dict())
    trainer = pl.Trainer(accelerator="cpu", precision="bf16-mixed", max_steps=1, barebones=True)
    trainer.fit(enhancer, iter([batch]))
    changed = {
        name for name, value in enhancer.state_dict().items() if not value.equal(before[name])
    }
    assert {"filter.weight", "codec.encoder.head.weight", "codec.generator.head.weight"} <= changed
    assert not any(name.startswith("codec.recognizer") for name in changed)

    restored = Enhancer(NeuralCodec.load(second_model))
    restored.load_state_dict(enhancer.state_dict())
    with pytest.raises(VlbrError, match="save"):
        restored.codec.pack(restored.codec.encode(*batch))
    restored.load_state_dict(before)
    assert restored.codec.pack(restored.codec.encode(*batch))


def test_autocast_and_float64_change_no_stream(general, batch):
    streams = general.pack(general.encode(*batch, rate_level=5))
    with torch.autocast("cpu", torch.bfloat16):
        assert general.pack(general(*batch, rate_level=5).tokens) == streams
    double = copy.deepcopy(general).double()
    tokens = double.unpack(streams)
    assert double.pack(tokens) == streams and double(*batch).audio.dtype == torch.float64
    assert_sounds_alike(double.decode(tokens).float(), general.decode(tokens))


def test_on_a_gpu(gpu, model, batch):
    expected, there = model(*batch, bitrate=600), copy.deepcopy(model).to(gpu.device)
    audio = batch[0].to(gpu.device).requires_grad_()
    output = there(audio, batch[1].to(gpu.device), bitrate=600)
    tensors = [output.audio, output.bits, *output.tokens.tensors().values()]
    assert {tensor.device for tensor in tensors} == {gpu.device}
    assert there.pack(output.tokens) == model.pack(expected.tokens)
    (output.audio.sum() + output.bits.sum()).backward()
    assert audio.grad.any()

    tokens = there.unpack(model.pack(expected.tokens))
    with gpu.traffic() as traffic:
        decoded = there.decode(tokens)
    assert not traffic.waits
    assert_sounds_alike(decoded.cpu(), expected.audio)


SOUND = torch.full((2, 800), 0.1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"audio": SOUND[0]}, r"shape \(batch, samples\)"),
        ({"audio": SOUND.long()}, "floats"),
        ({"audio": SOUND * 32768}, r"audio\[0\]: .* within ±1"),
        ({"audio": SOUND * torch.nan}, "NaN"),
        ({"lengths": torch.tensor([1.0, 0.5])}, "2 integers"),
        ({"lengths": torch.tensor([800])}, "2 integers"),
        ({"lengths": torch.tensor([0, 800])}, "from 1 to"),
        ({"lengths": torch.tensor([801, 800])}, "from 1 to"),
        ({"rate_level": 13}, "from 0 to 12"),
        ({"rate_level": 2.5}, "integers"),
        ({"rate_level": 2, "bitrate": 400}, "not both"),
        ({"bitrate": 20}, "at least 100"),
    ],
)
def test_bad_arguments_get_one_line(model, arguments, cause):
    with pytest.raises(VlbrError, match=cause):
        model.encode(**{"audio": SOUND} | arguments)


def test_what_belongs_to_another_model_is_refused(model, batch):
    bdl, slt = NeuralCodec.load("bdl"), NeuralCodec.load("slt")
    tokens = bdl.encode(*batch)
    for use in (slt.decode, slt.pack, slt.bits, model.decode):
        with pytest.raises(VlbrError, match="another model"):
            use(tokens)
    with pytest.raises(VlbrError, match=r"streams\[0\]: .*another model"):
        slt.unpack(bdl.pack(tokens))
    with pytest.raises(VlbrError, match="float32"):
        model.bfloat16().encode(*batch)
