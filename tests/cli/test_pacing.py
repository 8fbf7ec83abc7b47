"""A call's timing, on a made-up clock."""

import os
import random

import pytest

from vlbr_torch.cli.pacing import Arrivals, Pace


def simulate(times, packet):
    """The seconds left out, and the player's last backlog, if a third of a packet can go."""
    pace, skipped, played_by = Pace(), 0.0, 0.0
    for count, now in enumerate(times, 1):
        cut = min(pace.behind(now), packet / 3)
        pace.arrived(now, count * packet)
        pace.written(now, packet - cut)
        skipped, played_by = skipped + cut, max(played_by, now) + packet - cut
    return skipped, played_by - times[-1] - packet


@pytest.mark.parametrize("packet", [0.08, 0.32, 1.28])
def test_a_call_that_started_three_seconds_late_catches_up(packet):
    rng = random.Random(0)
    times = [max(3, n * packet + 0.06 * rng.random()) for n in range(1, int(25 / packet))]
    skipped, backlog = simulate(times, packet)
    assert backlog < 0.25 and skipped < 3


def test_a_call_that_is_on_time_loses_nothing():
    rng = random.Random(0)
    assert simulate([0.32 * n + 0.1 * rng.random() for n in range(99)], 0.32)[0] == 0


@pytest.mark.parametrize("speed", [1.2, 3, 1000])
def test_a_recording_loses_nothing_even_if_it_comes_in_two_parts(speed):
    times = [0.32 * n / speed + 2 * (n > 40) for n in range(200)]
    assert simulate(times, 0.32)[0] == 0


def test_a_pipe_s_bytes_come_through_to_their_end():
    source, sink = os.pipe()
    with os.fdopen(source, "rb") as file:
        arrivals = Arrivals(file)
        os.write(sink, b"abc")
        assert arrivals.read(9) == b"abc"
        os.close(sink)
        assert arrivals.read(9) == arrivals.read(9) == b""
