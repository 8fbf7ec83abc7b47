"""The experiment of Meng et al. (2012) with a detector for listeners, and `vlbr speak` measured.

python -m vlbr_torch.evaluation.papers.emphasis SET.tsv OUT [--model slt] [--scorer COMMAND]

One content word of each sentence of the set is marked, by a seeded draw. Each system's speech goes
to a folder in OUT.
"""

import argparse
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import torch

from vlbr_torch.audio.files import write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.commands import one_line_errors
from vlbr_torch.evaluation.metrics.prominence import locate_words, prominence, timed_words
from vlbr_torch.evaluation.recordings import (
    Recording,
    check_not_replaced,
    find_recordings,
    scorer_listing,
)
from vlbr_torch.evaluation.scorer import run_scorer
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.message import Message, Sizes
from vlbr_torch.models.hmm.hsmm.emphasis import EmphasisModel, HierarchicalModel
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.text import Word, words
from vlbr_torch.prosody.emphasis.changes import emphasize
from vlbr_torch.prosody.emphasis.table import TYPES
from vlbr_torch.training.hmm.syllables import spoken_by
from vlbr_torch.training.main import open_run
from vlbr_torch.training.prosody.emphasis import emphasis_corpus
from vlbr_torch.training.prosody.emphasis_corpus import Observations, read_recordings
from vlbr_torch.training.prosody.emphasis_rivals import fit_adapted, fit_two_pass
from vlbr_torch.tts.joining import join
from vlbr_torch.tts.loading import load_speaker
from vlbr_torch.tts.speaker import Gains, Speaker

SYSTEMS = ("plain", "speak", "emphasize", "adapt", "two-pass", "hierarchical")

#: From a sentence with one marked word to its script and its message.
System = Callable[[Sequence[Word]], tuple[Script, Message]]


class Systems:
    """The ways to say a marked sentence. The rivals are trained when they are first asked for.

    ``overrides`` are those of the ``experiment=speak`` run that has the corpora.
    """

    def __init__(self, speaker: Speaker, overrides: Sequence[str]) -> None:
        self.speaker, self.overrides = speaker, overrides

    def __getitem__(self, name: str) -> System:
        if name == "emphasize":
            return self._edited
        if name in ("plain", "speak"):
            return _spoken(self.speaker, "frame", strength=float(name == "speak"))
        model: EmphasisModel = self.speaker.emphasis
        if name != "hierarchical":
            fit = fit_adapted if name == "adapt" else fit_two_pass
            model = fit(self.speaker.voice.contexts.questions, *self._corpora)
        as_in_paper = replace(self.speaker, emphasis=model, gains=Gains(1.0, 1.0, contrast=0.0))
        return _spoken(as_in_paper, "hsmm", strength=1.0)

    def _edited(self, sentence: Sequence[Word]) -> tuple[Script, Message]:
        script, message = self["plain"](sentence)
        start, end, _ = timed_words(script, message.durations)[_marked(sentence)]
        return script, emphasize(message, start / SAMPLE_RATE, end / SAMPLE_RATE)

    @cached_property
    def _corpora(self) -> tuple[Observations, Observations]:
        run, voice = open_run(["experiment=speak", *self.overrides]), self.speaker.voice
        own = spoken_by(run, run.config["intonation"]["speaker"], "train", "adapt")
        options = (run.config["emphasis"][key] for key in ("prominence", "utterances"))
        neutral = Observations.of(read_recordings(run, own, voice.hop), voice)
        return neutral, emphasis_corpus(run, voice, *options)


def _spoken(speaker: Speaker, intonation: str, strength: float) -> System:
    def say(sentence: Sequence[Word]) -> tuple[Script, Message]:
        spoken = speaker.say(sentence, intonation, strength)
        return spoken.script, join([spoken], Sizes())

    return say


def mark_one(text: str) -> list[Word]:
    """The words of a sentence, with one of those that carry an accent marked at random."""
    said = [word._replace(emphasized=False) for word in words(text)]
    script = Script.from_words(said)
    accented = [
        index
        for index, word in enumerate(script.words)
        if any(script.syllables[i].accented for i in word.syllables)
    ]
    chosen = random.Random(text).choice(accented or range(len(said)))
    return [word._replace(emphasized=index == chosen) for index, word in enumerate(said)]


def _marked(sentence: Sequence[Word]) -> int:
    return [word.emphasized for word in sentence].index(True)


def detection_rate(
    codec: Codec, system: System, recordings: Sequence[Recording], folder: Path
) -> float:
    """Say the set into ``folder``. Gives the percentage whose marked word is the most prominent.

    The detector gets the audio and the text, and nothing of the message.
    """
    detected = 0
    with atomic_folder(folder, True, "emphasis") as draft:
        for recording in recordings:
            sentence = mark_one(recording.text)
            waveform = codec.synthesize(system(sentence)[1])
            write_wav(draft / f"{recording.name}.wav", waveform)
            scores = prominence(waveform, locate_words(waveform, recording.text))
            detected += int(scores.argmax()) == _marked(sentence)
    return 100 * detected / len(recordings)


def corpus_table(model: HierarchicalModel) -> Iterator[str]:
    """The paper's Table 1, as ms / Hz, and the share of the sub-nodes that have no data."""
    durations, f0 = (model.streams[name] for name in ("duration", "log_f0"))
    yield "| Phone type | I-P-E | B-P-E | A-P-E | N-B | N-A | E-P |\n" + "|---" * 7 + "|"
    for kind, pairs in zip(TYPES, torch.stack([durations.table, f0.table], -1), strict=True):
        yield f"| {kind} | " + " | ".join(f"{ms:.0f} / {hz:.0f}" for ms, hz in pairs) + " |"
    empty = (100 * (table.typical == 0).float().mean(0) for table in (durations, f0))
    shares = (f"{a:.0f} / {b:.0f}" for a, b in zip(*empty, strict=True))
    yield "| empty sub-nodes, % | " + " | ".join(shares) + " |"


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", type=Path, help="lines of an audio path, a tab and the text")
    parser.add_argument("output", type=Path)
    parser.add_argument("--model", default="slt")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS)
    parser.add_argument("--scorer", help="a command that prints JSON for each folder of speech")
    parser.add_argument("--overrides", nargs="+", default=[], help="of the training run")
    args = parser.parse_args(argv)
    with one_line_errors(args.output):
        _run(args)


def _run(args: argparse.Namespace) -> None:
    codec, recordings = Codec.load(args.model), find_recordings(args.set, transcribed=True)
    for recording in recordings:
        check_not_replaced(recording.path, [args.output / name for name in args.systems])
        if not recording.is_transcribed:
            raise VlbrError(f"{recording.path}: has no transcript")
    systems = Systems(load_speaker(codec.model), args.overrides)
    if isinstance(systems.speaker.emphasis, HierarchicalModel):
        print("\n".join(corpus_table(systems.speaker.emphasis)))
    print("\n| System | Marked word most prominent, % | Scores |\n|---|---|---|")
    for name in args.systems:
        rate = detection_rate(codec, systems[name], recordings, args.output / name)
        scores = {}
        if args.scorer:
            with scorer_listing(recordings) as listing:
                scores = run_scorer(args.scorer, listing, args.output / name)
        listed = ", ".join(f"{key} {value}" for key, value in scores.items())
        print(f"| {name} | {rate:.0f} | {listed} |", flush=True)


if __name__ == "__main__":
    main()
