"""Cernak's incremental decoder, with bdl's voice and its proposed contexts."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from vlbr_torch import Codec
from vlbr_torch.audio.features import concatenate
from vlbr_torch.audio.files import write_wav
from vlbr_torch.coding.splice import crop, join
from vlbr_torch.evaluation.metrics.distances import mel_cepstral_distortion
from vlbr_torch.evaluation.papers import cernak_incremental
from vlbr_torch.models.hmm.hsmm import incremental
from vlbr_torch.models.hmm.hsmm.incremental import PATIENCE, IncrementalVoice
from vlbr_torch.phonetics.full_context import signal_labels
from vlbr_torch.phonetics.phones import PAUSE


@pytest.fixture(scope="module")
def codec():
    return Codec.load("bdl", synthesizer="hsmm")


@pytest.fixture(scope="module")
def message(codec):
    data = (Path(__file__).parents[1] / "golden/bdl-63fe56ca.vlbr").read_bytes()
    return crop(codec.unpack(data), 0, 30720)


def pieces(message):
    return [crop(message, start, start + 2560) for start in range(0, message.samples, 2560)]


def test_each_phone_is_what_it_would_be_at_the_end_of_a_sentence_of_three(
    codec, message, monkeypatch
):
    monkeypatch.setattr(incremental, "sharpen", lambda mcep, *_: mcep)
    voice, live = codec.synthesizer, IncrementalVoice(codec.synthesizer, patience=10**6)
    made = concatenate(
        [each for piece in pieces(message) for each in live.push(piece)] + live.flush()
    )
    labels = signal_labels(message.phones, message.syllables)
    durations = [4 * frames for frames in message.durations]
    assert message.syllables and len(labels) > 10
    for at, got in enumerate(made.mcep.split(durations)):
        window = slice(max(0, at - 2), at + 1)
        wanted = voice.speak(labels[window], durations[window], restore=False).mcep
        torch.testing.assert_close(got, wanted[-len(got) :], atol=2e-3, rtol=0)


def test_the_wait_is_bounded_through_a_long_pause_and_the_spectra_stay_near(codec, message):
    pause = replace(crop(message, 0, 20480), phones=(PAUSE,), durations=(64,), syllables=())
    whole, live, made = join([message, pause]), IncrementalVoice(codec.synthesizer), []
    for count, piece in enumerate(pieces(whole), 1):
        made += live.push(piece)
        assert 2560 * count - 80 * sum(len(each.f0) for each in made) <= PATIENCE
    (wanted,) = codec.synthesizer.generate([whole])
    assert mel_cepstral_distortion(wanted.mcep, concatenate(made + live.flush()).mcep) < 2


def test_a_call_carries_the_labels_and_the_voice_speaks_it_over_a_gap(codec, speech):
    encoder, decoder = codec.encoder(), codec.decoder()
    packets = encoder.push(speech[8000:27001]) + encoder.flush()
    assert codec.packet_coder.unpack(packets[1]).message.syllables
    heard = torch.cat([*map(decoder.push, packets[:2] + packets[3:])])
    assert len(heard) == 19001 and heard.isfinite().all() and heard.abs().max() > 0.01


def test_the_report_gives_each_wait_s_delay(speech, tmp_path, capsys):
    write_wav(tmp_path / "a.wav", speech[8000:16000])
    (tmp_path / "set.tsv").write_text("a.wav\twords\n")
    cernak_incremental.main([str(tmp_path / "set.tsv")])
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[-3:]]
    free, long, short = (int(row[2].split(",")[1]) for row in rows)
    assert short <= 160 < long <= min(free, 320)


def test_a_gap_and_catching_up_sound_alike_on_another_device(gpu, codec):
    golden = json.loads((Path(__file__).parents[1] / "golden/packet-format-2/bdl.json").read_text())
    packets, heard = [bytes.fromhex(each) for each in golden["packets"][:3:2]], []
    for each in (codec, Codec.load("bdl", gpu.device, "hsmm")):
        decoder = each.decoder()
        decoder.catch_up(1)
        heard.append(torch.cat([*map(decoder.push, packets), decoder.flush()]))
    assert len(heard[0]) < 3 * 4480
    torch.testing.assert_close(*heard, atol=1e-3, rtol=0)
