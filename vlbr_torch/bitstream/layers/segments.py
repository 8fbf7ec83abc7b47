"""The phones layer and the timing layer."""

from collections.abc import Sequence
from itertools import accumulate

from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.layers.duration_codebook import Codebook
from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.phones import PAUSE, PhoneSet

#: The longest n-gram.
MAX_ORDER = 5


def context_classes(phone_set: PhoneSet) -> tuple[int, ...]:
    """Return the broad class of each of a set's P phones, and those of the symbols P and P + 1.

    P is the *edge*, which stands before the first phone and after the last. P + 1 stands for a
    phone that a live packet does not know, and no table has a row for it.
    """
    return (*phone_set.broad_classes, 5, 6)


def code_phones(
    channel: Channel, phone_set: PhoneSet, source: Sequence[int], max_phones: int
) -> tuple[int, ...]:
    """Pass the phones, each given the four before it, and then the edge."""
    edge = len(phone_set)
    phones: list[int] = []
    history = (edge,) * (MAX_ORDER - 1)
    upcoming = iter(source)
    while (phone := channel.symbol("phone", history, next(upcoming, edge))) != edge:
        phones.append(phone)
        history = (phone, *history[:-1])
        if len(phones) > max_phones:
            raise VlbrError("it holds more phones than its size allows")
    if not phones:
        raise VlbrError("it holds no phones")
    return tuple(phones)


def code_cut_phones(
    channel: Channel,
    phone_set: PhoneSet,
    frames: int,
    phones: Sequence[int],
    durations: Sequence[int],
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Pass phones and durations that fill a known number of frames, cut off at both edges.

    Each frame says whether a new phone starts, so a cut duration costs only what is known of it.
    """
    edge, classes = len(phone_set), context_classes(phone_set)
    starts = dict(zip(accumulate(durations, initial=0), phones, strict=False))
    history = (edge + 1,) * (MAX_ORDER - 1)
    sent: list[int] = []
    lengths: list[int] = []
    for frame in range(frames):
        if sent:
            context = (int(len(sent) > 1), min(lengths[-1], 12), sent[-1], classes[history[1]])
            if not channel.symbol("packet_boundary", context, int(frame in starts)):
                lengths[-1] += 1
                continue
        if len(sent) < 2:
            phone = channel.symbol("packet_phone", (len(sent), history[0]), starts.get(frame, 0))
        else:
            phone = channel.symbol("phone", history, starts.get(frame, 0))
        if phone == edge:
            raise VlbrError("its phones end too early")
        history = (phone, *history[:-1])
        sent.append(phone)
        lengths.append(1)
    return tuple(sent), tuple(lengths)


def code_durations(
    channel: Channel, phone_set: PhoneSet, phones: Sequence[int], source: Sequence[int]
) -> tuple[int, ...]:
    """Pass each phone's duration, given it, its neighbours and the duration before (method 2)."""
    edge, classes = len(phone_set), context_classes(phone_set)
    durations, duration = [], 0
    padded = (edge, *phones, edge)
    for i, (before, phone, after) in enumerate(zip(padded, phones, padded[2:], strict=False)):
        context = (
            phone,
            classes[after],
            classes[before],
            min(duration.bit_length(), 6),
            after,
        )
        duration = 1 + channel.number("duration", context, source[i] - 1 if source else 0)
        durations.append(duration)
    return tuple(durations)


def code_states(
    channel: Channel,
    phone_set: PhoneSet,
    phones: Sequence[int],
    count: int,
    codebook: Codebook,
    source: Sequence[tuple[int, ...]],
) -> tuple[tuple[int, ...], ...]:
    """Pass ``count`` durations for each phone (method 1), as a codeword if one fits (method 3)."""
    edge, classes = len(phone_set), context_classes(phone_set)
    has_codebook = bool(codebook) and len(codebook[0]) == count
    indexes = {word: index for index, word in enumerate(codebook)}
    escape = len(codebook)
    coded = []
    for i, (phone, after) in enumerate(zip(phones, (*phones[1:], edge), strict=True)):
        source_states = source[i] if source else (0,) * count
        index = escape
        if has_codebook:
            keeps_own_durations = phone == PAUSE or after == edge
            context = (int(keeps_own_durations), phone)
            index = channel.symbol("codeword", context, indexes.get(source_states, escape))
        if index < escape:
            coded.append(codebook[index])
            continue
        states, frames = [], 0
        for state, value in enumerate(source_states):
            state_context = (state, phone, classes[after], min(frames.bit_length(), 6))
            frames = channel.number("state", state_context, value)
            states.append(frames)
        coded.append(tuple(states))
    return tuple(coded)
