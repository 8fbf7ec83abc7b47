"""The shipped models: golden streams, odd input, and the names that users rely on."""

import inspect
import json
from functools import cache
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import vlbr_torch
from tests.golden.vectors import layers
from tests.golden.write import MODELS, envelope
from vlbr_torch import Codec, ops, vocode
from vlbr_torch.audio.files import write_wav
from vlbr_torch.evaluation.metrics.phones import set_phone_error
from vlbr_torch.io.storage import bundled, fingerprint, load_model, model_identity, save_model

load = cache(Codec.load)
GOLDEN = sorted((Path(__file__).parent / "golden").glob("*.json"))


def test_every_codec_has_golden_streams_and_all_fit_in_55_mb():
    identities = {load(model).model.identity[:4].hex() for model in MODELS}
    assert {path.stem.rpartition("-")[2] for path in GOLDEN} >= identities
    assert sum(path.stat().st_size for path in bundled("checkpoints").rglob("*")) < 55e6
    assert sum(path.stat().st_size for path in bundled("checkpoints").glob("general-2/*")) < 20e6


def test_general_3_takes_moonshine_from_general_2_and_is_whole_once_saved(tmp_path):
    newest, folder = load_model("general-3"), bundled("checkpoints") / "general-3"
    assert not any("transformer" in key for key in load_file(folder / "weights.safetensors"))
    assert model_identity(newest.parts) == newest.identity
    save_model(tmp_path / "copy", "copy", newest.parts)
    assert "shared" not in json.loads((tmp_path / "copy/config.json").read_text())
    assert fingerprint(load_model(tmp_path / "copy").parts) == fingerprint(newest.parts)


@pytest.mark.parametrize("model", ["general-1", "general-2", "general-3"])
def test_general_decodes_the_streams_of_every_model_of_its_line(model, speech):
    stream = load(model).encode(speech[8000:24000], 16000)
    newest, expected = load("general"), load(model).decode(stream)
    message = newest.unpack(stream)
    assert newest.decode(stream).equal(expected) and newest.pack(message) == stream
    assert newest.synthesize(message).equal(expected)


@pytest.mark.parametrize("path", GOLDEN, ids=lambda path: path.stem)
def test_a_golden_stream_gives_its_message_and_its_sound(path):
    golden, data = json.loads(path.read_text()), path.with_suffix(".vlbr").read_bytes()
    codec = Codec.for_stream(data)
    message = codec.unpack(data)
    assert layers(message) == golden["message"]
    assert codec.pack(message) == data
    assert envelope(codec.decode(data)) == pytest.approx(golden["envelope"], abs=0.5)
    decoder = codec.decoder()
    live = torch.cat([*(decoder.push(bytes.fromhex(each)) for each in golden["packets"])])
    assert envelope(live) == pytest.approx(golden["live_envelope"], abs=0.5)


def test_a_stranger_s_phones_survive_the_codec(speech, tmp_path):
    codec, path = load("general"), tmp_path / "decoded.wav"
    write_wav(path, codec.decode(codec.encode(speech, 16000)))
    said = "And you always want to see it in the superlative degree."
    assert set_phone_error(codec, [(path, said)]) < 45
    assert set_phone_error(codec, [(path, "My brother took five large boxes from a shop.")]) > 70


def odd_inputs(speech):
    time = torch.arange(24000) / 16000
    tone = torch.sin(2 * torch.pi * 440 * time)
    yield from (speech[20000 : 20000 + length] for length in (1, 79, 80, 81, 400))
    yield torch.cat([speech[:20000], torch.zeros(9000), speech[20000:30000]])
    yield from (speech + 0.3, (30 * speech).clamp(-1, 1), tone, tone.sign(), torch.ones(5000))
    yield sum(0.2 * torch.sin(2 * torch.pi * hertz * time) for hertz in (131, 165, 196, 523))
    yield torch.rand(24000, generator=torch.Generator().manual_seed(0)) * 2 - 1


@pytest.mark.parametrize("model", MODELS)
def test_odd_input_comes_back_as_long_and_finite(model, speech):
    codec, inputs = load(model), [*odd_inputs(speech), torch.zeros(20000)]
    outputs = codec.decode(codec.encode(inputs, 16000))
    assert list(map(len, outputs)) == list(map(len, inputs))
    assert all(output.isfinite().all() for output in outputs)
    assert not outputs[-1].any()


@pytest.mark.parametrize("model", MODELS)
def test_the_hsmm_decodes_the_same_stream_with_gradients(model, speech):
    codec = Codec.load(model, synthesizer="hsmm")
    message = codec.unpack(load(model).encode(speech, 16000))
    assert 0.005 < codec.synthesize(message).std() < 0.5
    states = codec.synthesizer.streams["mcep"]
    leaves = states.mean.requires_grad_(), states.variance.requires_grad_()
    loss = vocode(codec.synthesizer.generate([message])[0]).square().mean()
    assert all(each.isfinite().all() and each.any() for each in torch.autograd.grad(loss, leaves))


def test_a_minute_of_silence_costs_a_few_bytes(speech):
    alone, padded = load("general").encode(
        [speech, torch.cat([speech, torch.zeros(960000)])], 16000
    )
    assert len(padded) - len(alone) < 60


def test_gain_changes_only_the_level(speech):
    loud, quiet = load("general").analyze([speech, speech / 10], 16000)
    assert quiet.phones == loud.phones
    assert loud.voices[0].level - quiet.voices[0].level == 10


PUBLIC = {
    "Codec.load": "model device synthesizer",
    "Codec.for_stream": "data device",
    "Codec.encode": "self waveform sample_rate bitrate max_bytes",
    "Codec.analyze": "self waveform sample_rate bitrate max_bytes",
    "Codec.decode": "self data",
    "Codec.synthesize": "self message",
    "Codec.pack": "self message",
    "Codec.unpack": "self data",
    "Codec.encode_blocks": "self blocks bitrate max_bytes",
    "Codec.decode_blocks": "self data",
    "Codec.encoder": "self bitrate",
    "Codec.decoder": "self",
    "Codec.compose": "self text",
    "Codec.relax": "self waveform sample_rate depth",
    "Message": "samples hop phones durations pitch states syllables voicing voices detail",
    "change_tempo": "message factor",
    "shift_pitch": "message semitones",
    "emphasize": "message",
    "vocode": "features",
    "ops.mel_cepstrum": "frames order alpha",
    "ops.mlsa": "excitation mcep alpha hop",
    "ops.mlpg": "mean variance lengths",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_keep_their_arguments(name):
    value, wanted = vlbr_torch, PUBLIC[name].split()
    for step in name.split("."):
        value = getattr(value, step)
    assert list(inspect.signature(value).parameters)[: len(wanted)] == wanted


def test_every_exported_name_exists():
    assert all(getattr(vlbr_torch, name) for name in vlbr_torch.__all__)
    assert issubclass(vlbr_torch.VlbrError, ValueError) and ops is vlbr_torch.ops


@pytest.mark.parametrize("model", ["general-1", "bdl"])
def test_golden_packets_of_format_2_give_their_phones_and_their_sound(model):
    golden = json.loads(
        (Path(__file__).parent / f"golden/packet-format-2/{model}.json").read_text()
    )
    codec, packets = load(model), [*map(bytes.fromhex, golden["packets"])]
    read = [*map(codec.packet_coder.unpack, packets)]
    assert [" ".join(each.message.phone_names) for each in read] == golden["phones"]
    assert [*map(codec.packet_coder.pack, read)] == packets
    heard = torch.cat([*map(codec.decoder().push, packets)])
    assert envelope(heard) == pytest.approx(golden["envelope"], abs=0.5)
