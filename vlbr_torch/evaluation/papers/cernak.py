"""The experiments of Cernak et al. (2014), on finished runs of ``experiment=cernak``."""

import argparse
import json
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from statistics import fmean, stdev

import torch
from torch import Tensor

from vlbr_torch.audio.files import write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.metrics import distances
from vlbr_torch.evaluation.metrics.information import (
    entropy,
    normalized_mutual_information,
    shuffled_floor,
)
from vlbr_torch.evaluation.recordings import as_recordings, check_not_replaced, scorer_listing
from vlbr_torch.evaluation.scorer import run_scorer
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.io.storage import load_model
from vlbr_torch.io.text import read_text
from vlbr_torch.message import LABELS
from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice
from vlbr_torch.phonetics.hts_labels import read_labels
from vlbr_torch.phonetics.phones import is_vowel
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.training.hmm.hsmm.segments import label_examples
from vlbr_torch.training.hmm.syllables import Aligned, spoken_by
from vlbr_torch.training.run import Run

#: The paper's Table 1: p, e and both, for each class of text label.
_PAPER = {
    "accent": (10.1, 8.2, 16.7),
    "stress": (10.9, 7.4, 18.3),
    "accent and stress": (11.4, 9.6, 17.9),
    "accent or stress": (12.4, 8.5, 20.6),
}
#: A scorer gives one figure for a set, so its intervals come from this many parts of the test set.
_PARTS = 5
_STUDENT_T = 2.776  # the 97.5th percentile, with _PARTS - 1 degrees of freedom

#: For each measure, its value on each utterance or part.
_Measures = dict[str, list[float]]


class System:
    """A finished run: its voice, its codebook and the recordings of its speaker."""

    def __init__(self, folder: Path) -> None:
        parts = load_model(folder / "model").parts
        if not {"hsmm", "syllables"} <= set(parts):
            raise VlbrError(f"{folder}: not a finished run of experiment=cernak")
        self.voice = HsmmVoice.from_part(parts["hsmm"])
        self.codebook = SyllableCodebook.from_part(parts["syllables"])
        self.run = Run(json.loads(read_text(folder / "config.json")) | {"output": folder})
        self.test = self.utterances("test")
        self.recordings = as_recordings([utterance for utterance, _ in self.test])

    def utterances(self, *splits: str) -> list[Aligned]:
        """The speaker's aligned utterances."""
        return list(spoken_by(self.run, self.run.config["speaker"], *splits))

    def syllable_labels(self, pair: Aligned) -> Tensor:
        """``(syllables, 2)`` the pitch and energy labels of one utterance."""
        utterance, found = pair
        features = self.run.features(utterance)
        labels = self.codebook.label(found.phones, found.durations, found.hop, features)
        return torch.tensor(labels, dtype=torch.long).view(-1, 2)

    def synthesize_test(self, folder: Path) -> _Measures:
        """Measure the voice on true phones and durations, and write its speech to ``folder``.

        The errors are those of the most likely trajectories. The speech has global variance and,
        as in the paper, the original pitch.
        """
        codebooks = {utterance.speaker: self.codebook for utterance, _ in self.test}
        examples = label_examples(self.run, self.test, self.voice.contexts, codebooks)
        measures = defaultdict(list)
        for (_, alignment), example, recording in zip(
            self.test, examples, self.recordings, strict=True
        ):
            labels, real = example.labels.labels, example.features
            plain = self.voice.speak(labels, alignment.durations, restore=False)
            spectra = (real.mcep, plain.mcep, distances.speech_frames(real.mcep))
            pitch = distances.pitch_error(real.f0, plain.f0)
            measures["distortion, dB"].append(distances.mel_cepstral_distortion(*spectra))
            measures["F0 error, cents"].append(pitch.rms_cents)
            measures["voicing error, %"].append(pitch.voicing_percent)
            measures["energy error, dB"].append(distances.energy_error(*spectra))
            spoken = replace(self.voice.speak(labels, alignment.durations), f0=real.f0)
            write_wav(folder / f"{recording.name}.wav", vocode(spoken))
        return measures

    def score(self, command: str, folder: Path, count: int | None) -> _Measures:
        """The scorer's figures for each part of the first ``count`` sentences in ``folder``."""
        scored = self.recordings[:count]
        if len(scored) < _PARTS:
            raise VlbrError(f"scoring needs at least {_PARTS} test sentences")
        measures = defaultdict(list)
        for part in range(_PARTS):
            with scorer_listing(scored[part::_PARTS]) as listing:
                figures = run_scorer(command, listing, folder)
            for name, value in figures.items():
                if isinstance(value, int | float) and name not in ("files", "seconds"):
                    measures[name].append(value)
        return measures


def text_and_signal_labels(system: System, utterances: Sequence[Aligned], folder: Path) -> Tensor:
    """``(syllables, 2, 4)``: stress, accent, p and e of the previous and the current syllable.

    Stress and accent come from ``folder``'s HTS labels, syllable by syllable. A sentence is left
    out if they count its syllables otherwise, and so is each first syllable, which has no previous.
    """
    rows = []
    for pair in utterances:
        path = folder / f"{pair[0].id}.lab"
        timed = read_labels(path)
        vowels = [label for label, p in zip(timed.labels, timed.phones, strict=True) if is_vowel(p)]
        flags = re.findall(r"/B:([01])-([01])-", "\n".join(vowels))
        if len(flags) != len(vowels):
            raise VlbrError(f"{path}: the labels do not give stress and accent")
        signal = system.syllable_labels(pair)
        if len(signal) == len(flags) > 1:
            text = torch.tensor([list(map(int, both)) for both in flags])
            rows.append(torch.cat([text, signal], dim=1).unfold(0, 2, 1).mT)
    if not rows:
        raise VlbrError(f"{folder}: these are not the labels of the speaker's sentences")
    return torch.cat(rows)


def information_table(labels: Tensor) -> str:
    """Table 1 for `text_and_signal_labels`, with each figure's shuffled floor in brackets."""
    stress, accent, pitch, energy = labels.unbind(-1)
    classes = (accent, stress, accent & stress, accent | stress)
    measures = (pitch, energy, pitch * LABELS + energy)

    def cell(text: Tensor, signal: Tensor) -> str:
        value, floor = normalized_mutual_information(text, signal), shuffled_floor(text, signal)
        return f"{value:.1f} ({floor:.1f})"

    def paired(values: Tensor) -> Tensor:
        return values[:, 0] * LABELS**2 + values[:, 1]

    rows = []
    for (name, printed), text in zip(_PAPER.items(), classes, strict=True):
        rows.append([name, "the paper", *map(str, printed)])
        rows.append(["", "current syllable", *(cell(text[:, 1], m[:, 1]) for m in measures)])
        rows.append(
            ["", "previous and current", *(cell(paired(text), paired(m)) for m in measures)]
        )
    return _table(["Class", "Labels of", "p", "e", "p, e"], rows)


def rate_table(system: System) -> str:
    """What each label costs on the test set: in three bits, and at its entropy."""
    labels = torch.cat([system.syllable_labels(pair) for pair in system.test])
    seconds = sum(found.frames * found.hop for _, found in system.test) / SAMPLE_RATE
    rates = (bits * len(labels) / seconds for bits in (3, *map(entropy, labels.unbind(1))))
    ours = ["here", str(len(labels)), f"{seconds:.0f}", *(f"{rate:.1f}" for rate in rates)]
    header = ["", "Syllables", "Seconds", "3 bits, bit/s", "Entropy of p", "Entropy of e"]
    return _table(header, [["the paper", "1312", "274", "14", "", ""], ours])


def comparison_table(results: dict[str, _Measures], by_parts: bool) -> str:
    """Each system's means, and each pair's differences, with 95 % confidence intervals."""
    interval = _student if by_parts else distances.bootstrap
    rows = dict(results)
    for (first, old), (second, new) in combinations(results.items(), 2):
        rows[f"{second} − {first}"] = {
            name: [b - a for a, b in zip(old[name], new[name], strict=True)] for name in old
        }
    names = list(next(iter(results.values())))
    cells = [[row, *(f"{interval(own[name]):.2f}" for name in names)] for row, own in rows.items()]
    return _table(["Contexts", *names], cells)


def _student(values: Sequence[float]) -> distances.Interval:
    mean, margin = fmean(values), _STUDENT_T * stdev(values) / len(values) ** 0.5
    return distances.Interval(mean, mean - margin, mean + margin)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def report(
    runs: Sequence[Path], labels: Path, output: Path, scorer: str | None, scored: int | None
) -> None:
    """Print every table. The first run's speaker and codebook serve the tables about labels."""
    systems = {folder.name: System(folder) for folder in runs}
    first = next(iter(systems.values()))
    if len(systems) < len(runs) or any(each.test != first.test for each in systems.values()):
        raise VlbrError("the runs need different names, and the same speaker and alignments")
    for recording in first.recordings:
        check_not_replaced(recording.path, [output / name for name in systems])
    everything = first.utterances("train", "adapt", "valid", "test")
    for name, utterances in (("all the sentences", everything), ("the test set", first.test)):
        pairs = text_and_signal_labels(first, utterances, labels)
        print(f"Normalised mutual information, %, on {name} ({len(pairs)} syllables)\n")
        print(information_table(pairs))
    print(rate_table(first))
    errors = {}
    for name, system in systems.items():
        with atomic_folder(output / name, True, "cernak") as draft:
            errors[name] = system.synthesize_test(draft)
    print(comparison_table(errors, by_parts=False), flush=True)
    if scorer:
        scores = {
            name: system.score(scorer, output / name, scored) for name, system in systems.items()
        }
        print(comparison_table(scores, by_parts=True))


def main(arguments: Sequence[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    sets = [Path(f"runs/cernak-{name}") for name in ("baseline", "conventional", "proposed")]
    parser.add_argument("runs", nargs="*", type=Path, default=sets, help="the runs to compare")
    parser.add_argument(
        "--labels",
        type=Path,
        default=Path("data/arctic/cmu_us_slt_arctic/full"),
        help="full-context labels of the sentences, by any speaker, for stress and accent",
    )
    parser.add_argument(
        "--output", type=Path, default=Path("runs/cernak-test"), help="for the WAVs"
    )
    parser.add_argument("--scorer", metavar="COMMAND", help="a program that scores decoded speech")
    parser.add_argument("--scored", type=int, metavar="N", help="score only N test sentences")
    try:
        report(**vars(parser.parse_args(arguments)))
    except VlbrError as error:
        sys.exit(f"vlbr: {error}")


if __name__ == "__main__":
    main()
