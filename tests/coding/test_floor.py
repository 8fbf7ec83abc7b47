"""Transmissions over a bad link. Each packet carries its sender and its index as its voice."""

import random
from itertools import chain, pairwise

import pytest

from vlbr_torch.bitstream.live.packets import NUMBERS, Packet
from vlbr_torch.coding.live.floor import Floor
from vlbr_torch.message import Knots, Message

SILENCE = Message(5120, 320, (0,), (16,), Knots(0, (9, 9, 9)))


def transmission(name, start, count, length=5120):
    return [
        Packet((start + n) % NUMBERS, length, n == 0, n == count - 1, False, SILENCE, 0, (name, n))
        for n in range(count)
    ]


def play(packets):
    """For each packet pushed, and then for the flush, the turns that it gave."""
    floor = Floor()
    return [*(floor.push(packet, b"model") for packet in packets), floor.flush()]


def heard(packets):
    return [turn.packet for turn in chain(*play(packets))]


def over_a_bad_link(transmissions, rng):
    arrivals, start = [], 0
    for packets in transmissions:
        loss, late, burst = rng.choice([0, 0.1, 0.3]), rng.choice([0, 0.1, 0.3]), 0
        for time, packet in enumerate(packets, start):
            burst = burst - 1 if burst else (rng.random() < loss) * rng.choice([1, 1, 3, 20])
            for _ in range(0 if burst else rng.choice([1, 1, 1, 2, 3])):
                delay = rng.choice([2, 8, 300]) * rng.random() if rng.random() < late else 0
                arrivals.append((time + delay, packet))
        start += rng.choice([0, len(packets) // 2, len(packets), len(packets) + 9])
    return [packet for _, packet in sorted(arrivals, key=lambda each: each[0])]


def test_no_packet_is_played_twice_and_no_audio_outlasts_what_was_sent():
    for seed in range(400):
        rng = random.Random(seed)
        starts = rng.sample(range(NUMBERS - 20, 0, -1200), rng.randint(1, 5))
        sent = [
            transmission(name, start, rng.choice([1, 2, 7, 40, 150]), rng.choice([1280, 5120]))
            for name, start in enumerate(starts)
        ]
        turns = list(chain(*play(over_a_bad_link(sent, rng))))
        assert len({turn.packet for turn in turns}) == len(turns)
        for name, packets in enumerate(sent):
            own = [turn for turn in turns if turn.packet.voice[0] == name]
            # A transmission's first turn has no gap before it, only perhaps a copy.
            sources, slots = set(), []
            for source, missing, packet in own:
                index = packet.voice[1]
                slots += range(index - missing * (source in sources), index + 1)
                sources.add(source)
            assert len(slots) <= len(packets), seed
            assert len(sources) > 1 or all(a + 1 == b for a, b in pairwise(slots)), seed


def test_one_sender_is_heard_at_once_and_loses_only_what_is_overtaken():
    for seed in range(100):
        rng, highest = random.Random(seed), -1
        arrived = over_a_bad_link([transmission(0, NUMBERS - 9, 45)], rng)
        for packet, turns in zip(arrived, play(arrived), strict=False):
            assert [turn.packet for turn in turns] == [packet] * (packet.voice[1] > highest)
            highest = max(highest, packet.voice[1])


def test_a_call_goes_on_when_its_numbers_have_gone_round():
    packets = [each._replace(voice=()) for each in transmission(0, 0, NUMBERS + 50)]
    assert len(heard(packets)) == len(packets)


@pytest.mark.parametrize("start", [0, 3, 12, 5000], ids=["same", "within", "just after", "apart"])
@pytest.mark.parametrize("lost", [0, 1], ids=["ended", "end lost"])
def test_the_next_transmission_is_whole_and_at_most_a_packet_late(start, lost):
    one, other = transmission(0, 0, 10)[: 10 - lost], transmission(1, start, 20)
    assert heard(one + other) == one + other
    assert sum(map(len, play(one + other)[: len(one) + 1 + lost])) == len(one) + 1 + lost


def test_a_talker_keeps_the_floor_through_a_burst_and_the_other_is_heard_after():
    one, other = transmission(0, 0, 20), transmission(1, 5000, 20)
    lost = one[8:11]
    mixed = [each for pair in zip(one, other, strict=True) for each in pair if each not in lost]
    mixed[5], mixed[7] = mixed[7], mixed[5]  # reordered while they wait
    assert heard(mixed) == one[:8] + one[11:] + other


def test_the_straggling_end_of_a_transmission_does_not_come_back():
    one, other = transmission(0, 0, 5), transmission(1, 5000, 6)
    for at in (3, 6):
        assert heard(one[:-1] + other[:at] + one[-1:] + other[at:]) == one[:-1] + other


@pytest.mark.parametrize("length", [1280, 5120, 20480])
def test_a_gap_keeps_its_length_up_to_15_s(length):
    most = 15 * 16000 // length
    packets = transmission(0, 0, most + 5, length)
    assert play([packets[0], packets[1 + most]])[1][0].missing == most
    assert len(heard([packets[0], *packets[2 + most :]])) == 4
