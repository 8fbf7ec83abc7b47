"""Cutting messages and joining them, at multiples of ``GRID`` samples."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, groupby, pairwise

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.message import Knots, Message, Voice
from vlbr_torch.prosody.pitch.contour import as_knots


def crop(message: Message, start: int, end: int) -> Message:
    """Samples ``start`` up to ``end``. A syllable goes with its vowel."""
    end = min(end, message.samples)
    first, last = start // message.hop, frame_count(end, message.hop)
    lengths = _clip(message.durations, first, last)
    kept = [index for index, length in enumerate(lengths) if length]
    span = slice(kept[0], kept[-1] + 1)
    vowels = message.vowels
    before = sum(vowels[: span.start])
    offset = sum(message.durations[: span.start])
    states = iter(_clip((n for row in message.states[span] for n in row), first, last, offset))

    resolution, values = as_knots(message)
    spacing = message.sizes.pitch_resolutions[resolution].spacing
    row, last_row = start // message.sizes.detail_hop, frame_count(end, message.sizes.detail_hop)
    voices = [voice._replace(start=0) for voice in message.voices if voice.start <= row][-1:]
    voices += [v._replace(start=v.start - row) for v in message.voices if row < v.start < last_row]
    return Message(
        end - start,
        message.hop,
        message.phones[span],
        tuple(lengths[span]),
        Knots(resolution, values[start // spacing : frame_count(end, spacing) + 1]),
        tuple(tuple(next(states) for _ in phone) for phone in message.states[span]),
        message.syllables[before : before + sum(vowels[span])],
        _runs(enumerate(_clip(message.voicing, first, last))),
        tuple(voices),
        message.detail[row:last_row],
        message.sizes,
    )


def join(parts: Sequence[Message]) -> Message:
    """One message from consecutive ones. A phone without states that a cut divided is mended."""
    resolution = as_knots(parts[-1]).resolution
    phones: list[int] = []
    durations: list[int] = []
    syllables: list[tuple[int, int]] = []
    knots: list[int] = []
    voices: list[Voice] = []
    detail: list[tuple[int, ...]] = []
    with_detail, row = any(part.detail for part in parts), 0
    for part in parts:
        mended = bool(phones) and phones[-1] == part.phones[0] and not part.states
        if mended:
            durations[-1] += part.durations[0]
        syllables += part.syllables[mended and part.vowels[0] :]
        phones += part.phones[mended:]
        durations += part.durations[mended:]
        knots[-1:] = as_knots(part, resolution).values
        for voice in part.voices:
            if not voices or voice[1:] != voices[-1][1:]:
                voices.append(voice._replace(start=voice.start + row))
        detail += part.detail or ((),) * part.rows * with_detail
        row += part.rows
    return Message(
        sum(part.samples for part in parts),
        parts[0].hop,
        tuple(phones),
        tuple(durations),
        Knots(resolution, tuple(knots)),
        tuple(states for part in parts for states in part.states),
        tuple(syllables),
        _runs(run for part in parts for run in enumerate(part.voicing)),
        tuple(voices),
        tuple(detail),
        parts[0].sizes,
    )


def _clip(lengths: Iterable[int], first: int, last: int, offset: int = 0) -> list[int]:
    """How much of each of these runs, laid end to end from ``offset``, lies in first to last."""
    edges = [min(max(edge, first), last) for edge in accumulate(lengths, initial=offset)]
    return [end - start for start, end in pairwise(edges)]


def _runs(numbered: Iterable[tuple[int, int]]) -> tuple[int, ...]:
    """A voicing layer from ``(number, length)`` runs, of which the odd numbers are voiced."""
    present = [(number % 2, length) for number, length in numbered if length]
    runs = [sum(length for _, length in run) for _, run in groupby(present, lambda pair: pair[0])]
    return (0, *runs) if present and present[0][0] else tuple(runs)
