"""Alignments as Praat TextGrids."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from pathlib import Path

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.io.outputs import atomic_write
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.phonetics.syllables import syllabify

#: A text, its first phone and its end phone.
_Interval = tuple[str, int, int]


def write_textgrid(
    path: str | Path,
    phones: Sequence[int],
    durations: Sequence[int],
    hop: int,
    words: Sequence[_Interval] = (),
    force: bool = False,
    samples: int | None = None,
) -> None:
    """Write tiers of words, if there are any, syllables and phones.

    ``durations`` count frames of ``hop`` samples; ``words`` are ``(text, first phone, end phone)``.
    The grid ends with the recording, if its ``samples`` are given, and else with the last frame.
    """
    names = [PHONES[phone] for phone in phones]
    seconds = [frame * hop / SAMPLE_RATE for frame in accumulate(durations, initial=0)]
    if samples is not None:
        seconds[-1] = samples / SAMPLE_RATE
    tiers = {"words": list(words)} if words else {}
    tiers["syllables"] = [
        (" ".join(names[span.start : span.stop]), span.start, span.stop)
        for span in syllabify(phones)
    ]
    tiers["phones"] = [(name, index, index + 1) for index, name in enumerate(names)]

    extent = ["xmin = 0", f"xmax = {seconds[-1]}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for tier_number, (name, labelled) in enumerate(tiers.items(), 1):
        intervals = list(_with_gaps(labelled, len(phones)))
        tier = ['class = "IntervalTier"', f'name = "{name}"', *extent]
        tier.append(f"intervals: size = {len(intervals)}")
        for number, (text, first, end) in enumerate(intervals, 1):
            quoted = text.replace('"', '""')
            fields = [f"xmin = {seconds[first]}", f"xmax = {seconds[end]}", f'text = "{quoted}"']
            tier += [f"intervals [{number}]:", *_indent(fields)]
        lines += _indent([f"item [{tier_number}]:", *_indent(tier)])
    with atomic_write(path, force) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def _with_gaps(intervals: Iterable[_Interval], phones: int) -> Iterator[_Interval]:
    """A tier must cover the whole recording, so what lies between intervals gets an empty one."""
    reached = 0
    for text, first, end in intervals:
        if first > reached:
            yield "", reached, first
        yield text, first, end
        reached = end
    if reached < phones:
        yield "", reached, phones


def _indent(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]
