"""A second generation with other sizes, shipped beside the first."""

import shutil
from dataclasses import replace

import pytest
import torch

from tests.tiny import tiny_parts
from vlbr_torch import Codec, VlbrError, change_tempo, shift_pitch
from vlbr_torch.io import storage
from vlbr_torch.io.storage import load_model, save_model
from vlbr_torch.message import Sizes

SECOND = Sizes(generation=2, detail_depth=8, voice_size=12)


@pytest.fixture(scope="module")
def shipped(tmp_path_factory, tiny_model, speech):
    folder = tmp_path_factory.mktemp("shipped")
    shutil.copytree(tiny_model, folder / "checkpoints/general-1")
    save_model(folder / "checkpoints/general-2", "general", tiny_parts(speech, 1, SECOND))
    return folder


@pytest.fixture
def codecs(shipped, monkeypatch):
    monkeypatch.setattr(storage, "bundled", shipped.joinpath)
    return Codec.load("general-1"), Codec.load("general")


def test_general_is_the_newest_and_a_message_knows_its_generation(codecs, speech):
    first, newest = codecs
    assert newest.model.identity == load_model("general-2").identity != first.model.identity
    old, new = (codec.analyze(speech, 16000, bitrate=900) for codec in codecs)
    assert (old.generation, len(old.voices[0].vector), len(old.detail[0])) == (1, 24, 16)
    assert (new.generation, len(new.voices[0].vector), len(new.detail[0])) == (2, 12, 8)
    for message in (old, new, change_tempo(shift_pitch(new, 2), 0.8)):
        assert newest.unpack(newest.pack(message)) == message


def test_the_newest_reads_every_generation_s_streams_in_one_batch(codecs, speech):
    streams = [codec.encode(speech, 16000) for codec in codecs]
    for codec, data, heard in zip(codecs, streams, codecs[1].decode(streams), strict=True):
        assert heard.equal(codec.decode(data))
        assert Codec.for_stream(data).model.identity == codec.model.identity
        assert codecs[1].pack(codecs[1].unpack(data)) == data
    with pytest.raises(VlbrError, match="another model"):
        codecs[0].decode(streams[1])


def test_the_newest_plays_every_generation_s_packets(codecs, speech):
    def play(codec, packets):
        decoder = codec.decoder()
        return torch.cat([*map(decoder.push, packets), decoder.flush()])

    for codec in codecs:
        encoder = codec.encoder()
        packets = [*encoder.push(speech[:24000]), *encoder.flush()]
        heard = play(codecs[1], packets)
        assert len(heard) == 24000 and heard.equal(play(codec, packets))


def test_codes_never_reach_a_generation_that_they_mean_nothing_to(codecs, speech):
    new = codecs[1].analyze(speech, 16000)
    with pytest.raises(VlbrError, match="generation"):
        codecs[0].synthesize(new)
    assert len(codecs[0].synthesize(replace(new, detail=(), voices=()))) == len(speech)


def test_a_better_sender_ships_under_the_same_identity(tiny_model, speech, tmp_path):
    model, other = load_model(tiny_model), tiny_parts(speech, seed=2)
    sender = {name: other[name] for name in ("recognizer", "encoder")}
    save_model(tmp_path / "sender", "tiny", model.parts | sender)
    save_model(tmp_path / "receiver", "tiny", model.parts | {"generator": other["generator"]})
    data = Codec.load(tmp_path / "sender").encode(speech, 16000)
    assert data != Codec.load(tiny_model).encode(speech, 16000)
    assert len(Codec.load(tiny_model).decode(data)) == len(speech)
    assert load_model(tmp_path / "receiver").identity != model.identity
