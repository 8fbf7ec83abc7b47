"""The phones layer and the timing layer. When reading, what is ``given`` is empty."""

from collections.abc import Sequence
from itertools import accumulate

from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.layers.duration_codebook import Codebook
from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.phones import BROAD_CLASS, PAUSE, PHONES

#: Stands before the first phone and after the last.
EDGE = len(PHONES)
#: Stands for a phone that a live packet does not know. No table has a row for it.
UNKNOWN = EDGE + 1
#: The longest n-gram.
MAX_ORDER = 5

_CLASS = (*BROAD_CLASS, 5, 6)


def code_phones(channel: Channel, given: Sequence[int], most: int) -> tuple[int, ...]:
    """From one to ``most`` phones, each given the four before it, and then ``EDGE``."""
    phones: list[int] = []
    history = (EDGE,) * (MAX_ORDER - 1)
    upcoming = iter(given)
    while (phone := channel.symbol("phone", history, next(upcoming, EDGE))) != EDGE:
        phones.append(phone)
        history = (phone, *history[:-1])
        if len(phones) > most:
            raise VlbrError("it holds more phones than its size allows")
    if not phones:
        raise VlbrError("it holds no phones")
    return tuple(phones)


def code_cut_phones(
    channel: Channel, frames: int, phones: Sequence[int], durations: Sequence[int]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Phones and durations that fill a known number of frames, cut off at both edges.

    Each frame says whether a new phone starts, so a cut duration costs only what is known of it.
    """
    starts = dict(zip(accumulate(durations, initial=0), phones, strict=False))
    history = (UNKNOWN,) * (MAX_ORDER - 1)
    sent: list[int] = []
    lengths: list[int] = []
    for frame in range(frames):
        if sent:
            context = (int(len(sent) > 1), min(lengths[-1], 12), sent[-1], _CLASS[history[1]])
            if not channel.symbol("packet_boundary", context, int(frame in starts)):
                lengths[-1] += 1
                continue
        if len(sent) < 2:
            phone = channel.symbol("packet_phone", (len(sent), history[0]), starts.get(frame, 0))
        else:
            phone = channel.symbol("phone", history, starts.get(frame, 0))
        if phone == EDGE:
            raise VlbrError("its phones end too early")
        history = (phone, *history[:-1])
        sent.append(phone)
        lengths.append(1)
    return tuple(sent), tuple(lengths)


def code_durations(
    channel: Channel, phones: Sequence[int], given: Sequence[int]
) -> tuple[int, ...]:
    """Method 2: each phone's duration, given it, its neighbours and the duration before."""
    durations, duration = [], 0
    padded = (EDGE, *phones, EDGE)
    for i, (before, phone, after) in enumerate(zip(padded, phones, padded[2:], strict=False)):
        context = (phone, _CLASS[after], _CLASS[before], min(duration.bit_length(), 6), after)
        duration = 1 + channel.number("duration", context, given[i] - 1 if given else 0)
        durations.append(duration)
    return tuple(durations)


def code_states(
    channel: Channel,
    phones: Sequence[int],
    count: int,
    codebook: Codebook,
    given: Sequence[tuple[int, ...]],
) -> tuple[tuple[int, ...], ...]:
    """Methods 1 and 3: ``count`` durations for each phone, as a codeword where there is one."""
    usable = bool(codebook) and len(codebook[0]) == count
    indexes = {word: index for index, word in enumerate(codebook)}
    escape = len(codebook)
    result = []
    for i, (phone, after) in enumerate(zip(phones, (*phones[1:], EDGE), strict=True)):
        wanted = given[i] if given else (0,) * count
        index = escape
        if usable:
            own = phone == PAUSE or after == EDGE
            index = channel.symbol("codeword", (int(own), phone), indexes.get(wanted, escape))
        if index < escape:
            result.append(codebook[index])
            continue
        states, frames = [], 0
        for state, value in enumerate(wanted):
            context = (state, phone, _CLASS[after], min(frames.bit_length(), 6))
            frames = channel.number("state", context, value)
            states.append(frames)
        result.append(tuple(states))
    return tuple(result)
