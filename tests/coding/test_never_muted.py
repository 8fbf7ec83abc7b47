"""Speech that the recogniser has never heard the like of still comes through, as loud as it was."""

from dataclasses import replace

import pytest
import torch
from pystoi import stoi
from torch.nn import functional

from vlbr_torch import Codec, VlbrError, vocode
from vlbr_torch.bitstream.live import pipe
from vlbr_torch.interfaces import Features

RATE = 16000


@pytest.fixture(scope="module")
def codec():
    return Codec.load()


def decibels(samples):
    return float(10 * (samples.double().square().mean() + 1e-20).log10())


def at_level(samples, level):
    return samples * 10 ** ((level - decibels(samples)) / 20)


def as_file(codec, waveform):
    return codec.decode(codec.encode(waveform, RATE))


def as_call(codec, waveform):
    encoder, decoder = codec.encoder(), codec.decoder()
    packets = encoder.push(waveform) + encoder.flush()
    return torch.cat([*map(decoder.push, packets), decoder.flush()])


def held_note(voice, frame, hertz, frames):
    """One frame of a voice's features, sung with vibrato between two silences."""
    held = torch.full((frames,), frame)
    f0 = hertz * (1 + 0.015 * (torch.arange(frames) * 0.35).sin())
    note = vocode(Features(voice.mcep[held], f0, voice.aperiodicity[held], voice.hop))
    return functional.pad(at_level(note, -25), (3000, 3000))


def estoi(original, decoded):
    return stoi(original.numpy(), decoded.numpy(), RATE, extended=True)


either_way = pytest.mark.parametrize("send", [as_file, as_call])


@pytest.mark.parametrize("start", [7000, 12000, 18000, 26000, 39000, 46000])
def test_a_scrap_of_speech_keeps_its_loudness(start, codec, speech):
    scrap = speech[start : start + 4800]
    assert abs(decibels(as_file(codec, scrap)) - decibels(scrap)) < 4


@either_way
@pytest.mark.parametrize("hertz", [130, 330, 660])
def test_a_held_note_keeps_its_loudness(hertz, send, codec, speech):
    voice = codec.analyzer(speech)
    note = held_note(voice, int(voice.mcep[:, 0].argmax()), hertz, 150)
    assert abs(decibels(send(codec, note)) - decibels(note)) < 8


@either_way
@pytest.mark.parametrize("among_words", [False, True])
@pytest.mark.parametrize("frame", [45, 255])
def test_a_high_note_is_not_silenced_like_a_buzzer(frame, among_words, send, codec, speech):
    note = held_note(codec.analyzer(speech), frame, 784, 200)
    words = at_level(speech, -25)[: 56000 * among_words]
    decoded = send(codec, torch.cat([words, note, words[:16000]]))[len(words) :][: len(note)]
    assert abs(decibels(decoded) - decibels(note)) < 8


@pytest.mark.parametrize(("hertz", "is_high"), [(130, False), (330, False), (660, True)])
def test_only_a_high_note_has_its_spectra_smoothed(hertz, is_high, codec, speech):
    recording = torch.cat([speech, held_note(codec.analyzer(speech), 45, hertz, 100)])
    high = codec.neural_codec.prepare([recording]).activity.high[0]
    assert not high[: len(speech) // 320].any()
    assert high.sum() > 45 if is_high else not high.any()


@either_way
def test_a_quiet_reply_to_a_loud_talker_is_understood(send, codec, speech):
    loud, quiet = at_level(speech[30000:56000], -20), at_level(speech, -60)
    reply = send(codec, torch.cat([loud, quiet]))[len(loud) :]
    assert estoi(quiet[8000:], reply[8000:]) > 0.8 * estoi(quiet, send(codec, quiet))


@either_way
@pytest.mark.parametrize("hertz", [700, 2300])
def test_speech_under_a_louder_whistle_is_understood(hertz, send, codec, speech):
    whistle = (torch.arange(len(speech)) * 2 * torch.pi * hertz / RATE).sin()
    voice = at_level(speech, -32)
    decoded = send(codec, voice + at_level(whistle, -18))
    assert estoi(voice, decoded) > 0.8 * estoi(voice, send(codec, voice))


def test_a_long_silence_between_sentences_stays_silent(codec, speech):
    words = speech[6400:32000]
    decoded = as_file(codec, torch.cat([words, torch.zeros(32000), words]))
    assert not decoded[32000:51200].any()
    assert abs(decibels(decoded[-len(words) :]) - decibels(words)) < 3


@either_way
def test_a_sender_is_told_if_all_of_an_audible_sound_is_left_out(send, codec, speech, caplog):
    send(codec, torch.zeros(8000))
    send(codec, speech[:16000])
    assert not caplog.messages
    send(codec, 0.2 * (torch.arange(16000) * 0.5).sin())
    assert caplog.messages == ["recording 1: no speech was found in it, so it is sent as a pause"]


@pytest.mark.parametrize("code", [4, -20, 127])
def test_codes_that_no_sender_makes_are_no_blast(code, codec, speech):
    message = codec.analyze(speech[:24000], RATE)
    detail = tuple((code,) * len(row) for row in message.detail)
    decoded = codec.synthesize(replace(message, detail=detail))
    assert decoded.isfinite().all() and (decoded.abs() == 1).float().mean() < 0.05


def test_a_message_is_refused_by_a_model_that_cannot_read_its_codes(codec, speech):
    bdl, slt = Codec.load("bdl"), Codec.load("slt")
    message = bdl.unpack(bdl.encode(speech[:24000], RATE))
    for use in (codec.pack, codec.synthesize, slt.pack, slt.synthesize):
        with pytest.raises(VlbrError, match="another model"):
            use(message)
    assert len(slt.synthesize(replace(message, detail=()))) == 24000


def test_the_recogniser_gives_the_phones_that_are_sent(codec, speech):
    (alignment,) = codec.recognizer.recognize([codec.analyzer(speech)])
    assert alignment.phones == codec.analyze(speech, RATE).phones


def test_a_saved_call_decodes_as_it_played(codec, speech):
    encoder, decoder = codec.encoder(), codec.decoder()
    packets = encoder.push(speech[:16000]) + encoder.flush()
    played = torch.cat([*map(decoder.push, packets), decoder.flush()])
    saved = pipe.opening(codec.model.identity) + b"".join(map(pipe.frame, packets))
    assert codec.decode(saved).equal(played)
