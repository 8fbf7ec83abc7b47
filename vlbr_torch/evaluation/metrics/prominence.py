"""An acoustic detector of the most prominent word, and its test on the Intonational Bestiary.

python -m vlbr_torch.evaluation.metrics.prominence data/bestiary [--model general]

The detector is untrained, and uses none of the codec's analysis: its pitch is SPTK's RAPT, and its
loudness comes from a plain spectrogram. `locate_words` finds the words for it, in the audio.
"""

import argparse
import csv
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch import ops
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.bands import to_bands
from vlbr_torch.audio.files import read_audio
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.rapt import rapt
from vlbr_torch.codec import Codec
from vlbr_torch.io.text import read_text
from vlbr_torch.models.first_generation.recognizer import HybridRecognizer
from vlbr_torch.models.neural.framing import PHONE_HOP
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.text import words

_HOP, _WINDOW = 160, 640
_BAND = (300, 4000)  # Hz
#: A word's pitch is read where it is within this many dB of its loudest.
_NUCLEUS = 10.0
#: RAPT's voicing depends on the level, so every waveform is brought to this peak.
_PEAK = 0.9


class TimedWord(NamedTuple):
    """A word's samples, and how many phones it has."""

    start: int
    end: int
    phones: int


def timed_words(script: Script, durations: Sequence[int]) -> list[TimedWord]:
    """The words of a script whose phones last ``durations`` frames of 20 ms."""
    edges = [frames * PHONE_HOP for frames in accumulate(durations, initial=0)]
    spans = (word.phones for word in script.words)
    return [TimedWord(edges[span.start], edges[span.stop], len(span)) for span in spans]


def prominence(waveform: Tensor, spoken: Sequence[TimedWord]) -> Tensor:
    """``(words,)``: the sum of three cues, each standardised over the words of ``waveform (N,)``.

    The cues are the upper quartile of log F0 in the word's loud frames, its peak level between 300
    and 4000 Hz, and the log of its duration over the square root of its number of phones.
    """
    f0 = _pitch(waveform)
    level = _level(waveform)[: len(f0)]
    cues = []
    for start, end, phones in spoken:
        frames = slice(start // _HOP, end // _HOP)
        peak = level[frames].max()
        heard = f0[frames][(level[frames] > peak - _NUCLEUS) & (f0[frames] > 0)]
        pitch = heard.log().quantile(0.75) if len(heard) else torch.nan
        cues.append([pitch, peak, torch.tensor((end - start) / phones**0.5).log()])
    centred = torch.tensor(cues) - torch.tensor(cues).nanmean(0)
    return (centred / centred.square().nanmean(0).sqrt().clamp_min(1e-6)).nansum(1)


def _level(waveform: Tensor) -> Tensor:
    window = torch.hann_window(_WINDOW)
    spectrum = torch.stft(waveform, _WINDOW, _HOP, window=window, return_complex=True)
    low, high = (hertz * _WINDOW // SAMPLE_RATE for hertz in _BAND)
    return 10 * spectrum[low:high].abs().square().sum(0).clamp_min(1e-10).log10()


def _pitch(waveform: Tensor) -> Tensor:
    return rapt(waveform * _PEAK / waveform.abs().max().clamp_min(1e-6), _HOP)


@cache
def _aligner() -> tuple[Analyzer, HybridRecognizer]:
    """Always the same model, so that the word times do not depend on the one being measured."""
    codec = Codec.load("general-1")
    assert isinstance(codec.recognizer, HybridRecognizer)
    return codec.analyzer, codec.recognizer


@torch.no_grad()
def locate_words(waveform: Tensor, text: str) -> list[TimedWord]:
    """The words of ``waveform (N,)``, by forced alignment with its text."""
    analyzer, recognizer = _aligner()
    script = Script.from_words(words(text))
    bands = to_bands(analyzer(waveform).mcep)
    scores = recognizer.likelihoods(recognizer(bands[None, : len(bands) // 2 * 2])[0])
    phones = list(script.phones)
    stay, advance = (scores[phones].view(1, -1) for scores in recognizer.transitions()[:2])
    path = ops.viterbi(scores[:, :, phones].flatten(2), stay, advance)[1][0]
    return timed_words(script, (path // STATES).bincount(minlength=len(phones)).tolist())


def bestiary_tables(folder: Path, codec: Codec) -> Iterator[str]:
    """The detector's accuracy, and how much of what it finds survives the codec.

    Each sentence is "You", a verb and an object, and is labelled with the more prominent of the
    last two. The codec gets every sentence labelled Verb, and as many others, evenly spread.
    """
    rows = list(csv.DictReader(read_text(folder / "labels.tsv").splitlines(), delimiter="\t"))
    on_verb = torch.tensor([row["prominence"] == "Verb" for row in rows])
    verbs, objects = on_verb.nonzero()[:, 0], (~on_verb).nonzero()[:, 0]
    subset = torch.cat([verbs, objects[torch.arange(len(verbs)) * len(objects) // len(verbs)]])

    original, decoded = torch.zeros(2, len(rows))  # the verb's prominence less the object's
    for index, row in enumerate(rows):
        waveform = read_audio(folder / "audio" / row["file"])
        spoken = locate_words(waveform, row["text"])
        original[index] = _verb_margin(waveform, spoken)
        if index in subset:
            decoded[index] = _verb_margin(codec.decode(codec.encode(waveform, SAMPLE_RATE)), spoken)

    yield "| Speech | Sentences | Accuracy, % | Verb found, % | Object found, % | Majority, % |"
    yield "|---|---|---|---|---|---|"
    for name, margins, truth in (
        ("original", original, on_verb),
        ("original, subset", original[subset], on_verb[subset]),
        ("decoded, subset", decoded[subset], on_verb[subset]),
    ):
        right, share = (100.0 * ((margins > 0) == truth), 100 * truth.float().mean())
        cells = (right.mean(), right[truth].mean(), right[~truth].mean(), max(share, 100 - share))
        yield f"| {name} | {len(truth)} | " + " | ".join(f"{cell:.1f}" for cell in cells) + " |"
    pair = torch.stack([original[subset], decoded[subset]])
    same = 100 * ((pair[0] > 0) == (pair[1] > 0)).float().mean()
    yield f"\nThe same word is chosen after coding in {same:.1f} % of the subset."
    yield f"The margins before and after correlate by {pair.corrcoef()[0, 1]:.2f}."


def _verb_margin(waveform: Tensor, spoken: Sequence[TimedWord]) -> float:
    scores = prominence(waveform, spoken)
    return float(scores[1] - scores[-1])


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bestiary", type=Path, help="a folder with labels.tsv and audio/")
    parser.add_argument("--model", default="general", help="the codec")
    args = parser.parse_args(argv)
    print("\n".join(bestiary_tables(args.bestiary, Codec.load(args.model))))


if __name__ == "__main__":
    main()
