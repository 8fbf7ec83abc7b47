"""The experiments of Cernak et al. (2014), on finished runs of ``experiment=cernak``."""

import argparse
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean, stdev

import torch
from torch import Tensor

from vlbr_torch.audio.files import write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.commands import one_line_errors
from vlbr_torch.evaluation.metrics import distances
from vlbr_torch.evaluation.metrics.information import (
    entropy,
    normalized_mutual_information,
    shuffled_floor,
)
from vlbr_torch.evaluation.paired import Column, PairedTable
from vlbr_torch.evaluation.recordings import (
    Recording,
    as_recordings,
    check_not_replaced,
    scorer_listing,
)
from vlbr_torch.evaluation.runs import open_runs
from vlbr_torch.evaluation.scorer import run_scorer
from vlbr_torch.evaluation.tables import as_markdown
from vlbr_torch.evaluation.voices import TrainedVoice
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.message import LABELS
from vlbr_torch.phonetics.hts_labels import read_labels
from vlbr_torch.phonetics.phones import is_vowel
from vlbr_torch.training.hmm.syllables import spoken_by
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


def synthesize_test(
    voice: TrainedVoice, recordings: Sequence[Recording], folder: Path
) -> _Measures:
    """Measure a voice's most likely trajectories, and write its speech to ``folder``.

    The speech has global variance and, as in the paper, the original pitch.
    """
    measures = defaultdict(list)
    for (utterance, _), recording in zip(voice.test, recordings, strict=True):
        example = voice.example(utterance, utterance.read())
        real, labels = example.features, example.labels.labels
        durations = example.labels.durations(voice.hsmm.hop)
        plain = voice.hsmm.speak(labels, durations, restore=False)
        spectra = (real.mcep, plain.mcep, distances.speech_frames(real.mcep))
        pitch = distances.pitch_error(real.f0, plain.f0)
        measures["distortion, dB"].append(distances.mel_cepstral_distortion(*spectra))
        measures["F0 error, cents"].append(pitch.rms_cents)
        measures["voicing error, %"].append(pitch.voicing_percent)
        measures["energy error, dB"].append(distances.energy_error(*spectra))
        spoken = replace(voice.hsmm.speak(labels, durations), f0=real.f0)
        write_wav(folder / f"{recording.name}.wav", vocode(spoken))
    return measures


def score(command: str, recordings: Sequence[Recording], folder: Path) -> _Measures:
    """The scorer's figures for each part of the recordings, whose speech is in ``folder``."""
    measures = defaultdict(list)
    for part in range(_PARTS):
        with scorer_listing(recordings[part::_PARTS]) as listing:
            figures = run_scorer(command, listing, folder)
        for name, value in figures.items():
            if isinstance(value, int | float) and name not in ("files", "seconds"):
                measures[name].append(value)
    return measures


def signal_labels(voice: TrainedVoice, run: Run, *splits: str) -> dict[str, Tensor]:
    """``(syllables, 2)`` the pitch and energy labels of the speaker's sentences, by id."""
    labels = {}
    for utterance, alignment in spoken_by(run, voice.speaker, *splits):
        timing = alignment.phones, alignment.durations, alignment.hop
        pairs = voice.codebook.label(*timing, run.features(utterance))
        labels[utterance.id] = torch.tensor(pairs, dtype=torch.long).view(-1, 2)
    return labels


def text_and_signal_labels(signals: Mapping[str, Tensor], folder: Path) -> Tensor:
    """``(syllables, 2, 4)``: stress, accent, p and e of the previous and the current syllable.

    Stress and accent come from ``folder``'s HTS labels, syllable by syllable. A sentence is left
    out if they count its syllables otherwise, and so is each first syllable, which has no previous.
    """
    rows = []
    for name, signal in signals.items():
        path = folder / f"{name}.lab"
        timed = read_labels(path)
        vowels = [label for label, p in zip(timed.labels, timed.phones, strict=True) if is_vowel(p)]
        flags = re.findall(r"/B:([01])-([01])-", "\n".join(vowels))
        if len(flags) != len(vowels):
            raise VlbrError(f"{path}: the labels do not give stress and accent")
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
    return as_markdown(["Class", "Labels of", "p", "e", "p, e"], rows)


def rate_table(labels: Tensor, seconds: float) -> str:
    """What each of ``(syllables, 2)`` labels costs: in three bits, and at its entropy."""
    rates = (bits * len(labels) / seconds for bits in (3, *map(entropy, labels.unbind(1))))
    ours = ["here", str(len(labels)), f"{seconds:.0f}", *(f"{rate:.1f}" for rate in rates)]
    header = ["", "Syllables", "Seconds", "3 bits, bit/s", "Entropy of p", "Entropy of e"]
    return as_markdown(header, [["the paper", "1312", "274", "14", "", ""], ours])


def comparison_table(results: Mapping[str, _Measures], by_parts: bool) -> str:
    """Each system's means, and its differences from the first."""
    columns = {name: Column(name) for name in next(iter(results.values()))}
    interval = _student if by_parts else distances.bootstrap
    return PairedTable("Contexts", results, columns, interval=interval).markdown()


def _student(values: Sequence[float], _: object) -> distances.Interval:
    mean, margin = fmean(values), _STUDENT_T * stdev(values) / len(values) ** 0.5
    return distances.Interval(mean, mean - margin, mean + margin)


def report(
    runs: Sequence[Path], labels: Path, output: Path, scorer: str | None, scored: int | None
) -> None:
    """Print every table. The first run's speaker and codebook serve the tables about labels."""
    finished = open_runs(runs)
    voices = {Path(name).name: TrainedVoice(run) for name, run in finished.items()}
    first, first_run = next(iter(voices.values())), next(iter(finished.values()))
    is_alike = first.test and all(voice.test == first.test for voice in voices.values())
    if len(voices) < len(runs) or not is_alike:
        raise VlbrError("the runs need different names, and the same speaker and test split")
    recordings = as_recordings([utterance for utterance, _ in first.test])
    if scorer and len(recordings[:scored]) < _PARTS:
        raise VlbrError(f"scoring needs at least {_PARTS} test sentences")
    for recording in recordings:
        check_not_replaced(recording.path, [output / name for name in voices])

    run = Run(first_run.config | {"output": first_run.folder})
    test = signal_labels(first, run, "test")
    everything = signal_labels(first, run, "train", "adapt", "valid") | test
    for name, signals in (("all the sentences", everything), ("the test set", test)):
        pairs = text_and_signal_labels(signals, labels)
        print(f"Normalised mutual information, %, on {name} ({len(pairs)} syllables)\n")
        print(information_table(pairs))
    samples = sum(run.corpus.place(utterance).samples for utterance, _ in first.test)
    print(rate_table(torch.cat(list(test.values())), samples / SAMPLE_RATE))
    errors = {}
    for name, voice in voices.items():
        with atomic_folder(output / name, True, "cernak") as draft:
            errors[name] = synthesize_test(voice, recordings, draft)
    print(comparison_table(errors, by_parts=False), flush=True)
    if scorer:
        scores = {name: score(scorer, recordings[:scored], output / name) for name in voices}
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
    args = parser.parse_args(arguments)
    with one_line_errors(args.output):
        report(**vars(args))


if __name__ == "__main__":
    main()
