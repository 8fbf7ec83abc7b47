"""Packets of format 2, and pipes that mix formats and models."""

import random
from dataclasses import replace

import pytest

from tests.bitstream.first_packets import write_packet
from vlbr_torch.bitstream.live import format_1, pipe
from vlbr_torch.bitstream.live.packets import LENGTHS, NUMBERS, PacketCoder, check, voice_indexes
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Knots, Sizes


@pytest.fixture(scope="module")
def coders(coder, varied_coder, identity):
    return [PacketCoder(each, identity, Sizes()) for each in (coder, varied_coder)]


def test_any_valid_packet_comes_back_exactly_and_never_passes_as_format_1(coders, wild_live):
    for seed in range(150):
        packet, chosen = wild_live(seed), coders[seed % 2]
        data = chosen.pack(packet)
        assert chosen.unpack(data) == packet
        assert abs(8 * len(data) - sum(chosen.bits_by_layer(packet).values())) <= 8.1
        assert not format_1.is_packet(data, chosen.identity)


def test_any_payload_with_a_valid_check_is_refused_or_a_valid_packet(coders, identity):
    rng, accepted = random.Random(0), 0
    for _ in range(600):
        body, chosen = rng.randbytes(rng.randint(0, 25)), rng.choice(coders)
        try:
            packet = chosen.unpack(body + check(body, identity))
        except VlbrError:
            continue
        accepted += 1
        assert chosen.unpack(chosen.pack(packet)) == packet
    assert accepted > 10


def test_a_flipped_bit_or_a_cut_is_always_noticed(coders, wild_live):
    data = coders[0].pack(wild_live(1))
    flipped = [(int.from_bytes(data) ^ 1 << at).to_bytes(len(data)) for at in range(8 * len(data))]
    for damaged in flipped + [data[:size] for size in range(len(data))]:
        with pytest.raises(VlbrError, match="damaged"):
            coders[0].unpack(damaged)


def test_an_invalid_packet_is_refused(coders, wild_live):
    good = next(p for p in map(wild_live, range(99)) if (p.length, p.last, p.copy) == (1280, 0, 1))
    changes = [
        {"number": NUMBERS},
        {"length": 1281},
        {"length": 1920},
        {"first": True},
        {"level": 48},
        {"voice": (0, 0)},
        {"voice": (4,)},
        {"detail": ((0,),) * 4},
        {"message": replace(good.message, pitch=())},
        {"message": replace(good.message, pitch=Knots(0, (3, 3)))},
        {"message": replace(good.message, voicing=(good.message.frames,))},
    ]
    for change in changes:
        with pytest.raises(VlbrError):
            coders[0].pack(good._replace(**change))


@pytest.mark.parametrize("length", LENGTHS[::5])
def test_the_whole_voice_arrives_within_two_seconds_and_a_packet(length):
    for first in (0, 5, NUMBERS - 1):
        numbers = [(first + n) % NUMBERS for n in range(-(-30720 // length))]
        assert {at for n in numbers for at in voice_indexes(n, length, 24)} == set(range(24))


def test_a_pipe_may_mix_models_formats_and_openings(coder, wild_live, wild_packet, identity):
    names = {"one": identity, "other": identity[::-1]}
    made = [PacketCoder(coder, each, Sizes()) for each in names.values()]
    packets = [made[seed % 2].pack(wild_live(seed)._replace(detail=())) for seed in range(6)]
    packets.insert(3, write_packet(coder, wild_packet(0), identity))
    frames = [*map(pipe.frame, packets)]
    data = b"".join([pipe.opening(identity), *frames[:5], pipe.opening(identity), *frames[5:]])
    for size in (1, 9, len(data)):
        reader = pipe.PipeReader(names)
        found = [p for at in range(0, len(data), size) for p in reader.push(data[at : at + size])]
        assert (found, reader.model, reader.used) == (packets, "one", len(data))
