"""Seeded messages, both wild and speech-like, and coders fitted on the second kind."""

import random
from dataclasses import replace
from itertools import pairwise

import pytest

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.limits import PITCH_RESOLUTIONS
from vlbr_torch.bitstream.live import format_1, packets
from vlbr_torch.message import PITCH_RANGE, Accent, Knots, Message, Voice
from vlbr_torch.phonetics.phones import INDEX, PAUSE, PHONES, is_vowel

WORDS = [
    [INDEX[name] for name in word.split()]
    for word in ("dh ax", "k ae t", "s ae t", "aa n", "m ae t s", "w ih dh", "hh er", "d ao g")
]


def _parts(rng, total, count, least=1):
    cuts = (
        rng.sample(range(1, total), count - 1)
        if least
        else rng.choices(range(total + 1), k=count - 1)
    )
    return tuple(end - start for start, end in pairwise([0, *sorted(cuts), total]))


def _wild(seed, samples=None, hop=None):
    rng = random.Random(seed)
    samples = samples or rng.choice([1, 79, 320, 321, *rng.sample(range(1, 30_000), 8)])
    hop = hop or rng.choice([320, 320, 80, 160, rng.randrange(16, 4096)])
    frames, rows = frame_count(samples, hop), frame_count(samples, 640)
    durations = _parts(rng, frames, rng.randint(1, min(frames, 25)))
    phones = tuple(rng.choice([PAUSE, 1, rng.randrange(len(PHONES))]) for _ in durations)
    resolution, count, depth = rng.randrange(3), rng.randint(1, 8), rng.randint(1, 16)
    spacing, step = PITCH_RESOLUTIONS[resolution]
    knots = rng.choices(range(PITCH_RANGE // step + 1), k=frame_count(samples, spacing) + 1)
    accents = tuple(Accent(*rng.choices(range(64), k=5)) for _ in range(rng.randrange(5)))
    starts = [0, *sorted(rng.sample(range(1, rows), min(rows - 1, rng.randrange(4))))]
    full = rng.choice([rows, rng.randrange(rows)])

    def codes(size):
        return tuple(rng.choices(range(-3, 4), k=size))

    layers = {
        "states": tuple(_parts(rng, duration, count, least=0) for duration in durations),
        "syllables": tuple((rng.randrange(8), rng.randrange(8)) for p in phones if is_vowel(p)),
        "voicing": rng.choice([(), (0,)]) + _parts(rng, frames, rng.randint(1, min(frames, 9))),
        "voices": tuple(Voice(at, rng.randrange(48), codes(rng.randrange(25))) for at in starts),
        "detail": tuple(codes(depth) if r < full else (*codes(depth - 1), 0) for r in range(rows)),
    }
    chosen = {name: layer for name, layer in layers.items() if rng.random() < 0.5}
    pitch = Knots(resolution, tuple(knots)) if rng.random() < 0.7 else accents
    return Message(samples, hop, phones, durations, pitch, **chosen)


def _wild_packet(seed):
    rng = random.Random(seed)
    message = _wild(seed, rng.choice([5120, rng.randint(1, 5120)]))
    voice = tuple(rng.choices(range(-3, 4), k=rng.choice([0, 4])))
    return format_1.Packet(
        rng.randrange(60), replace(message, syllables=(), voices=()), rng.randrange(48), voice
    )


def _wild_live(seed):
    rng = random.Random(seed)
    length = rng.choice([5120, 2560, 1280, rng.choice(packets.LENGTHS)])
    first, last, number = rng.random() < 0.3, rng.random() < 0.4, rng.randrange(packets.NUMBERS)
    copy, own = not first and rng.random() < 0.5, rng.randint(1, length) if last else length
    message = _wild(seed, length * copy + own, rng.choice([320, 320, 160, 640]))
    resolution = rng.choice(
        [at for at, r in enumerate(PITCH_RESOLUTIONS) if not length % r.spacing]
    )
    spacing, step = PITCH_RESOLUTIONS[resolution]
    knots = rng.choices(range(PITCH_RANGE // step + 1), k=frame_count(message.samples, spacing) + 1)
    pitch = Knots(resolution, tuple(knots))
    message = replace(message, pitch=pitch, states=(), voicing=(), voices=(), detail=())
    voice = tuple(rng.choices(range(-3, 4), k=rng.choice([0, frame_count(length, 1280)])))
    level, detail = rng.randrange(48), _wild(seed, own).detail
    return packets.Packet(number, length, first, last, copy, message, level, voice, detail)


def _spoken(seed, words=8, pause=20, states=False):
    rng = random.Random(seed)
    phones = (PAUSE, *(p for word in rng.choices(WORDS, k=words) for p in word), PAUSE)
    parts = [tuple(rng.randint(1, 4 if is_vowel(p) else 2) for _ in range(3)) for p in phones]
    parts[0], parts[-1] = (1, rng.randint(5, 20), 1), (1, pause, 1)
    durations = tuple(map(sum, parts))
    samples = 320 * sum(durations) - rng.randrange(320)
    begin, end = 320 * durations[0], 320 * sum(durations[:-1])
    knots = [rng.randint(14, 20)]
    for time in range(1280, samples + 1280, 1280):
        drift = rng.choice([-1, 0, 0, 1]) if begin < time < end else 0
        knots.append(min(max(knots[-1] + drift, 5), 30))
    detail = tuple(
        tuple(rng.choices(range(-2, 3), [1, 5, 12, 5, 1], k=8))
        if begin < time + 640 and time < end
        else (0,) * 8
        for time in range(0, samples, 640)
    )
    voices = (Voice(0, rng.randint(28, 32), tuple(rng.choices([-1, 0, 1], k=24))),)
    message = Message(
        samples, 320, phones, durations, Knots(1, tuple(knots)), voices=voices, detail=detail
    )
    return replace(message, states=tuple(parts)) if states else message


@pytest.fixture(scope="session")
def wild():
    """Makes any valid message, however unlike speech, from a seed."""
    return _wild


@pytest.fixture(scope="session")
def wild_packet():
    return _wild_packet


@pytest.fixture(scope="session")
def wild_live():
    """Makes any valid packet of format 2 from a seed."""
    return _wild_live


@pytest.fixture(scope="session")
def spoken():
    """Makes a message with the regularities of speech from a seed."""
    return _spoken


@pytest.fixture(scope="session")
def identity():
    return bytes(range(0x51, 0x71))


@pytest.fixture(scope="session")
def coder():
    messages = [_spoken(seed, pause=20 + seed) for seed in range(100)]
    return Coder.from_part(Coder.fit(messages).to_part())


@pytest.fixture(scope="session")
def varied_coder():
    """Has a codebook, and rows in every table."""
    messages = [_spoken(seed, states=True) for seed in range(30)]
    messages += [replace(_wild(seed), states=()) for seed in range(60)]
    return Coder.from_part(Coder.fit(messages, durations="codebook", codebook_size=8).to_part())
