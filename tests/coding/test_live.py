import random

import pytest
import torch

PACKET = 5120


@pytest.fixture(scope="module")
def packets(codec, speech):
    encoder = codec.encoder()
    return encoder.push(speech) + encoder.flush()


def play(codec, packets):
    decoder = codec.decoder()
    return torch.cat([*map(decoder.push, packets), decoder.flush()])


def test_chunk_sizes_do_not_change_the_packets(codec, speech, packets):
    rng, encoder, sent, done = random.Random(0), codec.encoder(), [], 0
    while done < len(speech):
        size = rng.choice([0, 1, 77, 160, 5120, 9000])
        sent += encoder.push(speech[done : done + size].numpy())
        done += size
    assert sent + encoder.flush() == packets


def test_a_recorder_may_reuse_its_buffer(codec, speech, packets):
    encoder, buffer, sent = codec.encoder(), torch.zeros(1600), []
    for chunk in speech.split(1600):
        sent += encoder.push(buffer.copy_(chunk))
    assert sent + encoder.flush() == packets


@pytest.mark.parametrize("length", [1, 81, PACKET - 1, PACKET, PACKET + 1, 2 * PACKET + 3200])
def test_the_output_is_as_long_as_the_input(codec, speech, length):
    encoder = codec.encoder()
    output = play(codec, encoder.push(speech[:length]) + encoder.flush())
    assert len(output) == length and output.isfinite().all()


def test_the_lag_is_bounded_through_speech_and_silence(codec, speech):
    encoder, decoder, lags, lag = codec.encoder(), codec.decoder(), [], 0
    for chunk in torch.cat([speech, torch.zeros(32000)]).split(160):
        lags.append(lag := lag + len(chunk))
        lag -= sum(len(decoder.push(packet)) for packet in encoder.push(chunk))
    assert max(lags) == 640 * 16
    assert sum(lags) / len(lags) < 500 * 16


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
    encoder = codec.encoder()
    assert not play(codec, encoder.push(torch.zeros(20000)) + encoder.flush()).any()
