import random
from dataclasses import replace

import pytest

from tests.bitstream.first_packets import write_packet
from vlbr_torch.bitstream import container
from vlbr_torch.bitstream.entropy import rangecoder
from vlbr_torch.bitstream.entropy.channel import Reader, Writer
from vlbr_torch.bitstream.fitting import cut_message
from vlbr_torch.bitstream.live import format_1, pipe
from vlbr_torch.bitstream.live.format_1 import (
    SEQUENCES,
    Packet,
    validate_packet,
    voice_indexes,
)
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.errors import VlbrError


@pytest.fixture(scope="module")
def packets(coder, spoken, identity):
    pieces = enumerate(cut_message(spoken(200, 30)))
    return [
        write_packet(coder, Packet(n, piece, 30, (0, 1, 0, -1)), identity) for n, piece in pieces
    ]


def read(data, identity, rng):
    reader, found, start = pipe.PipeReader({"other": identity[::-1], "right": identity}), [], 0
    while start < len(data):
        size = rng.choice([1, 7, 100])
        found += reader.push(data[start : start + size])
        start += size
    return reader.model, found


def test_any_valid_packet_comes_back_exactly(coder, varied_coder, wild_packet, identity):
    for seed in range(300):
        packet, chosen = wild_packet(seed), (coder, varied_coder)[seed % 2]
        data = write_packet(chosen, packet, identity)
        assert format_1.unpack(chosen, data, identity) == packet
        assert abs(8 * len(data) - sum(format_1.bits_by_layer(chosen, packet).values())) <= 8.1


def test_the_whole_voice_arrives_in_any_six_packets():
    for first in range(SEQUENCES):
        places = [place for n in range(6) for place in voice_indexes((first + n) % SEQUENCES)]
        assert sorted(places) == list(range(24))


def test_a_damaged_or_foreign_packet_is_refused(coder, packets, identity):
    data = packets[3]
    flipped = [
        (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data))
    ]
    for damaged in flipped + [data[:size] for size in range(len(data))]:
        with pytest.raises(VlbrError, match="damaged"):
            format_1.unpack(coder, damaged, identity)
    with pytest.raises(VlbrError, match="another model"):
        format_1.unpack(coder, data, identity[::-1])


def test_any_payload_with_a_valid_check_is_refused_or_a_valid_packet(coder, varied_coder, identity):
    rng, accepted = random.Random(0), 0
    for _ in range(1000):
        payload, chosen = rng.randbytes(rng.randint(1, 25)), rng.choice([coder, varied_coder])
        try:
            packet = format_1.unpack(chosen, payload + container.check(payload, identity), identity)
        except VlbrError:
            continue
        accepted += 1
        data = write_packet(chosen, packet, identity)
        assert format_1.unpack(chosen, data, identity) == packet
    assert accepted > 10


def test_an_invalid_packet_is_refused(spoken):
    whole = spoken(0)
    good = Packet(0, next(cut_message(whole)), 30)
    changes = [
        {"sequence": 60},
        {"sequence": 1.0},
        {"level": 48},
        {"voice": (0,)},
        {"voice": (4,) * 4},
    ]
    changes += [{"message": replace(whole, voices=())}]
    changes += [{"message": replace(good.message, voices=whole.voices)}]
    for change in changes:
        with pytest.raises(VlbrError):
            validate_packet(good._replace(**change))


def test_a_pipe_gives_each_packet_as_soon_as_it_is_whole(packets, identity):
    reader = pipe.PipeReader({"right": identity})
    assert reader.push(pipe.opening(identity)) == []
    for packet in packets:
        assert reader.push(pipe.frame(packet)[:-1]) == []
        assert reader.push(packet[-1:]) == [packet]


def test_a_reader_can_join_a_pipe_at_any_byte(packets, identity):
    data, rng = b"".join(map(pipe.frame, packets)), random.Random(0)
    for start in range(1, len(packets[0]) + 2):
        assert read(data[start:], identity, rng) == ("right", packets[1:])


@pytest.mark.parametrize("opened", [True, False])
def test_packets_are_found_after_a_long_run_of_noise(packets, identity, opened):
    rng, frames = random.Random(1), b"".join(map(pipe.frame, packets))
    data = rng.randbytes(40_000) + pipe.opening(identity) * opened + frames
    assert read(data, identity, rng) == ("right", packets)


def test_damage_in_a_pipe_costs_only_its_own_packet(packets, identity):
    rng = random.Random(0)
    for _ in range(60):
        frames, lost = (
            [bytearray(pipe.frame(each)) for each in packets],
            rng.randrange(len(packets)),
        )
        at = rng.choice([0, rng.randrange(len(frames[lost]) - 1)])
        frames[lost][at : at + 1] = rng.choice(
            [b"", bytes([frames[lost][at] ^ rng.randint(1, 255)])]
        )
        _, found = read(pipe.opening(identity) + b"".join(frames), identity, rng)
        assert found == packets[:lost] + packets[lost + 1 :]


def test_a_file_is_not_taken_for_a_pipe(coder, spoken, identity):
    for data in (coder.pack(spoken(0, 100), identity), bytes(20_000)):
        assert read(data, identity, random.Random(0)) == (None, [])


def test_a_deeper_packet_holds_more_codes_and_reads_back(coder, spoken):
    piece, sizes = list(cut_message(spoken(0)))[2], []
    for depth in (0, 1, 4, 8):
        sent, writer = tuple(row[:depth] for row in piece.detail if depth), Writer(coder.tables)
        coder.detail.code_packet(writer, Timeline.of(piece), sent)
        sizes.append(len(data := rangecoder.encode(writer.intervals)))
        reader = Reader(coder.tables, rangecoder.RangeDecoder(data))
        assert coder.detail.code_packet(reader, Timeline.of(piece), ()) == sent
    assert sizes == sorted(set(sizes))
