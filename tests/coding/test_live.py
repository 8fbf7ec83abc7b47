import random
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.relay import impair
from tests.calls import seeded_encoder
from vlbr_torch import VlbrError
from vlbr_torch.bitstream.live import pipe
from vlbr_torch.coding.live.concealment import bridge
from vlbr_torch.coding.live.rate import Budget, pitch_resolution
from vlbr_torch.coding.splice import crop
from vlbr_torch.message import Sizes
from vlbr_torch.phonetics.phones import PAUSE

PACKET = 5120


@pytest.fixture(scope="module")
def packets(codec, speech):
    encoder = seeded_encoder(codec)
    return encoder.push(speech) + encoder.flush()


def send(codec, samples, **options):
    encoder = seeded_encoder(codec, **options)
    return encoder.push(samples) + encoder.flush()


def play(codec, packets):
    decoder = codec.decoder()
    return torch.cat([*map(decoder.push, packets), decoder.flush()])


def test_chunk_sizes_do_not_change_the_packets(codec, speech, packets):
    rng, encoder, sent, done = random.Random(0), seeded_encoder(codec), [], 0
    while done < len(speech):
        size = rng.choice([0, 1, 77, 160, 5120, 9000])
        sent += encoder.push(speech[done : done + size].numpy())
        done += size
    assert sent + encoder.flush() == packets


def test_a_recorder_may_reuse_its_buffer(codec, speech, packets):
    encoder, buffer, sent = seeded_encoder(codec), torch.zeros(1600), []
    for chunk in speech.split(1600):
        sent += encoder.push(buffer.copy_(chunk))
    assert sent + encoder.flush() == packets


@pytest.mark.parametrize("length", [1, 81, PACKET - 1, PACKET, PACKET + 1, 2 * PACKET + 3200])
def test_the_output_is_as_long_as_the_input(codec, speech, length):
    encoder = seeded_encoder(codec)
    output = play(codec, encoder.push(speech[:length]) + encoder.flush())
    assert len(output) == length and output.isfinite().all()


@pytest.mark.parametrize(("packet_ms", "most_ms"), [(320, 640), (160, 390)])
def test_the_lag_is_bounded_through_speech_and_silence(codec, speech, packet_ms, most_ms):
    encoder, decoder, lags, lag = codec.encoder(packet_ms=packet_ms), codec.decoder(), [], 0
    for chunk in torch.cat([speech[:24000], torch.zeros(16000)]).split(160):
        lags.append(lag := lag + len(chunk))
        lag -= sum(len(decoder.push(packet)) for packet in encoder.push(chunk))
    assert max(lags) == most_ms * 16
    assert sum(lags) / len(lags) < (most_ms - 0.44 * packet_ms) * 16


def test_the_rate_counts_every_byte(packets, speech):
    assert 8 * sum(len(packet) + 1 for packet in packets) / (len(speech) / 16000) <= 500


def test_repeated_and_late_packets_change_nothing(codec, packets):
    jumbled = [*packets[:5], packets[4], packets[2], *packets[5:]]
    assert play(codec, jumbled).equal(play(codec, packets))


def test_a_lost_or_damaged_packet_keeps_the_timing(codec, packets):
    whole, lost = play(codec, packets), play(codec, packets[:7] + packets[8:])
    flipped = bytes([packets[7][0] ^ 4]) + packets[7][1:]
    assert play(codec, [*packets[:7], flipped, *packets[8:]]).equal(lost)
    assert len(lost) == len(whole)
    assert lost[: 7 * PACKET - 1920].equal(whole[: 7 * PACKET - 1920])


def test_a_listener_can_join_midway(codec, packets, speech):
    assert len(play(codec, [b"", b"noise", *packets[4:]])) == len(speech) - 4 * PACKET


def test_digital_silence_stays_silent(codec):
    encoder = seeded_encoder(codec)
    assert not play(codec, encoder.push(torch.zeros(20000)) + encoder.flush()).any()


@pytest.mark.parametrize("packet_ms", [80, 120, 1280])
def test_packets_of_any_length_keep_the_timing_over_a_gap(codec, speech, packet_ms):
    samples = speech[: 16 * 4 * packet_ms - 7 if packet_ms < 1280 else 45000]
    sent = send(codec, samples, packet_ms=packet_ms, redundancy=packet_ms == 120)
    assert len(sent) == -(-len(samples) // (16 * packet_ms))
    assert len(play(codec, [sent[0], sent[-1]])) == len(samples)


@pytest.mark.parametrize("packet_ms", [40, 100, 1320, "320", None])
def test_a_packet_length_that_the_format_lacks_is_refused(codec, packet_ms):
    with pytest.raises(VlbrError, match="80 to 1280 ms"):
        codec.encoder(packet_ms=packet_ms)


def test_a_rate_that_speech_exceeds_is_refused(codec):
    with pytest.raises(VlbrError, match="320 ms need at least 298 bit/s, not 100"):
        codec.encoder(bitrate=100)


def test_a_rate_that_turns_out_too_low_is_reported_once(caplog):
    budget = Budget(bitrate=300, length=5120)
    for _ in range(20):
        budget.spend(bytes(20), samples=5120, is_last=False)
    assert caplog.text.count("300 bit/s is exceeded") == 1


def test_a_second_encoder_of_the_same_samples_is_not_taken_for_a_repeat(codec, speech):
    packets = []
    for encoder in (codec.encoder(), codec.encoder()):
        packets += encoder.push(speech[:16000]) + encoder.flush()
    assert len(play(codec, packets)) == 32000


@pytest.mark.parametrize(
    ("suited", "bitrate", "length", "wanted"),
    [
        ((0, 1, 2), 495, PACKET, 1),
        ((0, 1, 2), 300, PACKET, 0),
        ((0,), 495, PACKET, 0),
        ((0,), 495, 3840, 1),
    ],
)
def test_knots_are_coarse_where_bits_are_few_or_codes_refine_them(suited, bitrate, length, wanted):
    assert pitch_resolution(bitrate, length, False, Sizes(), suited) == wanted


def test_a_copy_stands_in_for_a_lost_packet(codec, speech):
    sent = send(codec, speech[8000:28000], redundancy=True)
    before, after = map(codec.packet_coder.unpack, sent[1:3])
    lost, copy = crop(before.message, PACKET, 2 * PACKET), crop(after.message, 0, PACKET)
    assert (copy.phones, copy.durations) == (lost.phones, lost.durations)
    assert copy.pitch.values[:-1] == lost.pitch.values[:-1]
    assert len(play(codec, sent[1:])) == len(play(codec, sent[::2] + sent[3:])) == 20000


@pytest.mark.parametrize("samples", [2560, 3 * PACKET])
def test_a_gap_is_filled_with_no_phone_but_those_at_its_edges(codec, speech, samples):
    message = codec.analyze(speech[:40000], 16000)
    for start in range(PACKET, 20000, 2560):
        before, after = crop(message, 0, start), crop(message, start + samples, 40000)
        filled = bridge(before, samples, after)
        assert (filled.phones[0], filled.phones[-1]) == (before.phones[-1], after.phones[0])
        assert filled.phones[1:-1] in ((), (PAUSE,)) and filled.samples == samples
        spans = zip(filled.phones, filled.durations, strict=True)
        assert sum(frames for phone, frames in spans if phone != PAUSE) * filled.hop <= PACKET


def test_transmissions_follow_each_other_whole_even_if_they_sound_alike(codec, speech):
    encoder = seeded_encoder(codec)
    first, second = (encoder.push(speech[: 3 * PACKET]) + encoder.flush() for _ in range(2))
    alone = play(codec, first)
    assert play(codec, first + second + first[1:]).equal(torch.cat([alone, alone]))
    assert play(codec, first[:-1] + second)[2 * PACKET :].equal(alone)


def test_int32_is_refused_at_once_unless_it_has_been_loud(codec, speech):
    samples = (speech[8000:24000].double().numpy() * 0.9 * 2**31).astype(np.int32)
    samples[8000:8320] = 77
    encoder = seeded_encoder(codec)
    with pytest.raises(VlbrError, match="16, 24 or 32-bit"):
        encoder.push(samples[:320] >> 16)
    sent = [packet for chunk in samples.reshape(-1, 320) for packet in encoder.push(chunk)]
    assert sent + encoder.flush() == send(codec, samples)


@pytest.mark.parametrize("chunk", [bytes(640), b"", [0.0] * 320, None], ids=range(4))
def test_what_is_no_array_is_refused_plainly(codec, chunk):
    with pytest.raises(VlbrError, match="must be a tensor or an array"):
        seeded_encoder(codec).push(chunk)


def test_catching_up_takes_pauses_and_hurries_speech_only_when_far_behind(codec, packets):
    def heard(seconds, phone):
        decoder = codec.decoder()
        decoder.catch_up(seconds)
        sent = [codec.packet_coder.unpack(data)._replace(detail=()) for data in packets[:5]]
        for packet in sent:
            message = replace(packet.message, phones=(phone,), durations=(16,))
            yield len(decoder.push(codec.packet_coder.pack(packet._replace(message=message))))
        yield len(decoder.flush())

    assert sum(heard(0.4, PAUSE)) == 5 * PACKET - 6400
    assert sum(heard(0.4, 1)) == 5 * PACKET
    assert sum(heard(5, 1)) == pytest.approx(0.8 * 5 * PACKET, abs=500)


@pytest.mark.parametrize("seed", range(2))
def test_two_senders_through_one_bad_pipe_are_no_longer_than_they_were(
    codec, speech, packets, seed
):
    other = send(codec, speech[30000:45000], packet_ms=240, redundancy=True)
    frames = [pipe.frame(each) for pair in zip(packets, other, strict=False) for each in pair]
    reader = pipe.PipeReader({"tiny": codec.model.identity})
    arrived = reader.push(b"".join(impair(frames, 0.2, 0.2, 0.5, random.Random(seed))))
    assert len(set(arrived)) < len(arrived)
    assert 15000 < len(play(codec, arrived)) <= 4 * PACKET + 15000


def test_a_copy_is_heard_even_if_digital_silence_follows_it(codec, speech):
    sent = send(codec, speech[8000:23360], redundancy=True)
    silent = codec.packet_coder.pack(codec.packet_coder.unpack(sent[2])._replace(level=0))
    assert play(codec, [sent[0], silent])[PACKET + 1000 : 2 * PACKET].abs().max() > 1e-3
