"""Alignments as Praat TextGrids."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.io.outputs import atomic_write
from vlbr_torch.phonetics.phones import ENGLISH, PhoneSet
from vlbr_torch.phonetics.syllables import syllabify


class Interval(NamedTuple):
    """A stretch of a recording, in seconds, and what is said in it."""

    start: float
    end: float
    text: str


def format_textgrid(tiers: Mapping[str, Iterable[Interval]], seconds: float) -> bytes:
    """Praat's long text format, for a recording of this length. Gaps become empty intervals."""
    extent = ["xmin = 0", f"xmax = {seconds}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for tier_number, (name, labelled) in enumerate(tiers.items(), 1):
        intervals = list(_with_gaps(labelled, seconds))
        tier = ['class = "IntervalTier"', f"name = {_quoted(name)}", *extent]
        tier.append(f"intervals: size = {len(intervals)}")
        for number, (start, end, text) in enumerate(intervals, 1):
            fields = [f"xmin = {start}", f"xmax = {end}", f"text = {_quoted(text)}"]
            tier += [f"intervals [{number}]:", *_indent(fields)]
        lines += _indent([f"item [{tier_number}]:", *_indent(tier)])
    return "".join(f"{line}\n" for line in lines).encode()


def write_textgrid(
    path: str | Path,
    phones: Sequence[int],
    durations: Sequence[int],
    hop: int,
    words: Sequence[tuple[str, int, int]] = (),
    force: bool = False,
    samples: int | None = None,
    phone_set: PhoneSet = ENGLISH,
) -> None:
    """Write tiers of words, if there are any, syllables and phones.

    ``durations`` count frames of ``hop`` samples; ``words`` are ``(text, first phone, end phone)``.
    The grid ends with the recording, if its ``samples`` are given, and else with the last frame.
    """
    names = [phone_set.names[phone] for phone in phones]
    edges = [frame * hop / SAMPLE_RATE for frame in accumulate(durations, initial=0)]
    if samples is not None:
        edges[-1] = samples / SAMPLE_RATE
    tiers = {}
    if words:
        tiers["words"] = [Interval(edges[first], edges[end], text) for text, first, end in words]
    tiers["syllables"] = [
        Interval(edges[span.start], edges[span.stop], " ".join(names[span.start : span.stop]))
        for span in syllabify(phones, phone_set)
    ]
    spans = zip(pairwise(edges), names, strict=True)
    tiers["phones"] = [Interval(start, end, name) for (start, end), name in spans]
    with atomic_write(path, force) as file:
        file.write(format_textgrid(tiers, edges[-1]))


def _with_gaps(intervals: Iterable[Interval], seconds: float) -> Iterator[Interval]:
    reached = 0.0
    for interval in intervals:
        if interval.start > reached:
            yield Interval(reached, interval.start, "")
        yield interval
        reached = interval.end
    if reached < seconds:
        yield Interval(reached, seconds, "")


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _indent(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]
