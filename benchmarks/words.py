"""How well models keep single words, on any transcribed English speech.

Usage: python -m benchmarks.words SET.tsv MODEL [MODEL ...] [--bitrate N] [--files N]

Words are cut out where `Codec.align` finds them. Four of one speaker, in a random order and with
pauses between them, make a file, so that no sentence can repair a word. A recording's speaker is
its folder. The recogniser of ``general-1`` judges the consonants, since it knows no words and has
no part in training the second generation. A consonant has changed if that recogniser prefers
another than in the original. The divergence compares its whole posteriors, and so varies less.
"""

import argparse
import random
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch import Codec
from vlbr_torch.aligning.aligner import POSTERIOR_HOP
from vlbr_torch.audio.files import read_audio
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.evaluation.metrics.estoi import estoi
from vlbr_torch.evaluation.paired import Column, PairedTable
from vlbr_torch.evaluation.scorer import read_set
from vlbr_torch.phonetics.phones import ENGLISH, PAUSE

_WORDS_IN_A_FILE = 4
_SHORTEST, _LONGEST = 0.26, 0.7  # seconds; shorter words are mostly reduced ones, such as "of"
_PAUSE_FRAMES = 10  # after each word
_FADE = 80  # samples at each end of a word, against clicks
_IS_CONSONANT = torch.tensor([n != PAUSE and not ENGLISH.is_vowel(n) for n in range(len(ENGLISH))])


class Consonant(NamedTuple):
    """Its frames of 20 ms, from ``first`` up to ``end``."""

    first: int
    end: int


class Clip(NamedTuple):
    """``(N,)`` samples at 16 kHz, in whole frames, and the consonants in them."""

    samples: Tensor
    consonants: list[Consonant]


def cut_words(aligner: Codec, recording: Tensor, text: str) -> Iterator[Clip]:
    """The words of a recording that are long enough to stand alone, each with a pause after it."""
    words, phones = aligner.align(recording, SAMPLE_RATE, text)
    for word in words:
        first, end = _frame(word.start), _frame(word.end)
        consonants = [
            Consonant(_frame(start) - first, _frame(stop) - first)
            for start, stop, name in phones
            if first <= _frame(start) < _frame(stop) <= end and _IS_CONSONANT[ENGLISH.index[name]]
        ]
        if consonants and _SHORTEST <= word.end - word.start <= _LONGEST:
            samples = recording[first * POSTERIOR_HOP : end * POSTERIOR_HOP]
            rising = (torch.arange(len(samples)) / _FADE).clamp_max(1)
            pause = (end - first + _PAUSE_FRAMES) * POSTERIOR_HOP - len(samples)
            yield Clip(functional.pad(samples * rising * rising.flip(0), (0, pause)), consonants)


def join(words: list[Clip]) -> Clip:
    """One after the other."""
    consonants, frames = [], 0
    for word in words:
        consonants += [Consonant(frames + first, frames + end) for first, end in word.consonants]
        frames += len(word.samples) // POSTERIOR_HOP
    return Clip(torch.cat([word.samples for word in words]), consonants)


def make_files(table: Path, count: int) -> list[Clip]:
    """At most ``count`` files of unrelated words, the same ones each time."""
    aligner, by_speaker = Codec.load("general-2"), defaultdict(list)
    for path, text in read_set(table):
        by_speaker[path.parent] += cut_words(aligner, read_audio(path), text)
    generator, files = random.Random(0), []
    for words in by_speaker.values():
        generator.shuffle(words)
        ends = range(_WORDS_IN_A_FILE, len(words) + 1, _WORDS_IN_A_FILE)
        files += [join(words[end - _WORDS_IN_A_FILE : end]) for end in ends]
    return generator.sample(files, min(count, len(files)))


def identify(listener: Codec, speech: Tensor, consonants: list[Consonant]) -> Tensor:
    """``(consonants, 24)``: how likely each is to be each of English's consonants, as logs."""
    scores = listener.posteriors(speech, SAMPLE_RATE)[:, _IS_CONSONANT].clamp_min(1e-12).log()
    return torch.stack([scores[first:end].mean(0) for first, end in consonants]).log_softmax(1)


def score(files: list[Clip], decoded: list[Tensor]) -> dict[str, list[float]]:
    """Each figure of each file."""
    listener, figures = Codec.load("general-1"), defaultdict(list)
    for (original, consonants), speech in zip(files, decoded, strict=True):
        said, received = (identify(listener, x, consonants) for x in (original, speech))
        figures["estoi"].append(estoi(original, speech))
        has_changed = said.argmax(1) != received.argmax(1)
        figures["changed"].append(100 * float(has_changed.float().mean()))
        figures["divergence"].append(float((said.exp() * (said - received)).sum(1).mean()))
    return figures


def _frame(seconds: float) -> int:
    return round(seconds * SAMPLE_RATE / POSTERIOR_HOP)


@torch.no_grad()
def main() -> None:
    """Print each model's figures, and their differences from the first."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", type=Path)
    parser.add_argument("models", nargs="+")
    parser.add_argument("--bitrate", type=int, default=400)
    parser.add_argument("--files", type=int, default=200)
    args = parser.parse_args()

    files, values = make_files(args.set, args.files), {}
    if not files:
        parser.error(f"{args.set}: no speaker has {_WORDS_IN_A_FILE} words that can be cut out")
    originals = [file.samples for file in files]
    for model in args.models:
        codec = Codec.load(model)
        streams = codec.encode(originals, SAMPLE_RATE, args.bitrate)
        values[model] = score(files, codec.decode(streams))
    counts = [len(file.consonants) for file in files]
    columns = {
        "estoi": Column("ESTOI", ".3f"),
        "changed": Column("Changed consonants, %", ".1f", counts),
        "divergence": Column("Divergence, nats", ".3f", counts),
    }
    print(PairedTable("model", values, columns).markdown())


if __name__ == "__main__":
    main()
