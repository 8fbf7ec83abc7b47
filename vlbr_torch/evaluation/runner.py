"""The one loop that codes a set and scores it, for the report, `conditions` and the benchmark."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from vlbr_torch.audio.files import check_audio, read_blocks, write_blocks
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import naming
from vlbr_torch.evaluation.metrics.distances import Interval, bootstrap
from vlbr_torch.evaluation.metrics.rhyme import rhyme_number
from vlbr_torch.evaluation.provenance import code_digest, set_digest
from vlbr_torch.evaluation.recordings import Recording, check_not_replaced
from vlbr_torch.evaluation.scoring import (
    ADDED_WORD_ERROR,
    ORIGINAL,
    QUALITY_FIGURES,
    WORD_ERROR,
    Metrics,
    Scores,
)
from vlbr_torch.evaluation.spool import spool
from vlbr_torch.evaluation.system import System
from vlbr_torch.io.outputs import atomic_folder


@dataclass(frozen=True)
class Runner:
    """Sends each recording through each system, and scores what arrives.

    The first system's ``streams/`` and WAV files go into the output folder, and those of each
    other one into ``systems/NAME`` there.

    Attributes:
        systems: The codecs to run.
        metrics: What to measure. With none, only durations and sizes are.
        rivals: Systems to score too: for each name, a folder with ``NAME.wav`` for each recording.
        with_original: Whether the original is scored too, by the figures that need no pair.
        audio_folder: The name of the folders for the decoded speech.
    """

    systems: Sequence[System]
    metrics: Metrics | None = None
    rivals: Mapping[str, Path] = field(default_factory=dict)
    with_original: bool = False
    audio_folder: str = "wav"

    def check(self, recordings: Sequence[Recording], output: Path | None = None) -> None:
        """Refuse now what would fail after the work, or be replaced by results in ``output``."""
        homes = [output, *output.glob("systems/*")] if output else []
        folders = [home / name for home in homes for name in (self.audio_folder, "streams")]
        for recording in recordings:
            if self.metrics and self.metrics.rhyme:
                rhyme_number(recording.path)
            rival_files = (folder / f"{recording.name}.wav" for folder in self.rivals.values())
            for path in (recording.path, *rival_files):
                check_audio(path)
                check_not_replaced(path, folders)

    def run(self, recordings: Sequence[Recording], draft: Path) -> list[Scores]:
        """Code and score each recording. ``draft`` is the empty folder of an `atomic_folder`."""
        return [self._run_one(recording, draft) for recording in self._progress(recordings)]

    def resume(self, recordings: Sequence[Recording], output: Path) -> list[Scores]:
        """As `run`, but each recording's files and scores are kept in ``output`` as they are made.

        Kept scores are used again while the recording and `shared_inputs` are the same.
        """
        results = []
        shared_inputs = self.shared_inputs()
        for recording in self._progress(recordings):
            inputs = shared_inputs | {"recording": set_digest([recording])}
            kept = Path("scores", f"{recording.name}.json")
            scores = _read_scores(output / kept, inputs)
            if scores is None:
                with atomic_folder(output, True, f"scores of {recording.name}") as draft:
                    scores = self._run_one(recording, draft)
                    (draft / kept).parent.mkdir()
                    entry = {"inputs": inputs, "scores": asdict(scores)}
                    (draft / kept).write_text(json.dumps(entry) + "\n", "utf-8")
            results.append(scores)
        return results

    def shared_inputs(self) -> dict[str, Any]:
        """What scores depend on besides the recordings."""
        return {
            "code": code_digest(),
            "systems": {system.name: system.identity for system in self.systems},
            "asr": self.metrics and self.metrics.asr_identity,
            "measures": self.metrics and sorted(self.metrics.measures),
        }

    def audio_folders(self, output: Path) -> dict[str, Path]:
        """Where each system's WAV files are, and then each rival's."""
        folders = {}
        for index, system in enumerate(self.systems):
            home = output / "systems" / system.name if index else output
            folders[system.name] = home / self.audio_folder
        return folders | dict(self.rivals)

    def _progress(self, recordings: Sequence[Recording]) -> Iterator[Recording]:
        names = " ".join(system.name for system in self.systems)
        return iter(tqdm(recordings, names, unit="file", disable=None))

    def _run_one(self, recording: Recording, draft: Path) -> Scores:
        folders, sizes = self.audio_folders(draft), {}
        with ExitStack() as stack:
            with naming(recording.path):
                original = stack.enter_context(spool(recording.blocks()))
            for system in self.systems:
                with naming(recording.path):
                    stream, decoded = system.transmit(original, recording.name)
                write_blocks(folders[system.name] / f"{recording.name}.wav", decoded)
                streams = folders[system.name].with_name("streams")
                streams.mkdir(exist_ok=True)
                (streams / f"{recording.name}{system.stream_suffix}").write_bytes(stream)
                sizes[system.name] = len(stream)
            if self.metrics is None:
                return Scores(len(original) / SAMPLE_RATE, sizes)

            sounds = {ORIGINAL: original} if self.with_original else {}
            for name, folder in folders.items():  # so every system is scored as its file sounds
                path = folder / f"{recording.name}.wav"
                with naming(path):
                    sounds[name] = stack.enter_context(spool(read_blocks(path)))
            scores = self.metrics.score(recording, original, sounds)
            scores.bytes = sizes
            return scores


def pool(results: Sequence[Scores], system: str) -> dict[str, Interval]:
    """A system's figures for the set: the means of its recordings', with their intervals."""
    seconds = [scores.seconds for scores in results]
    words = [scores.words for scores in results]
    weights = dict.fromkeys(QUALITY_FIGURES) | {WORD_ERROR: words, ADDED_WORD_ERROR: words}
    pooled = {}
    for figure in results[0].figures[system]:
        values = [scores.figures[system][figure] for scores in results]
        pooled[figure] = bootstrap(values, weights.get(figure, seconds))
    return pooled


def summarize(results: Sequence[Scores], system: str) -> dict[str, float | None]:
    """The means of `pool` as a scorer prints them: rounded, and with word error as ``wer``."""
    return {
        "wer" if figure == WORD_ERROR else figure: None if math.isnan(mean) else round(mean, 3)
        for figure, (mean, _, _) in pool(results, system).items()
    }


def bit_rate(results: Sequence[Scores], system: System) -> Interval:
    """In bit/s: the streams' size over the recordings' duration, or a peer's nominal rate."""
    if system.nominal_rate:
        return Interval(system.nominal_rate, system.nominal_rate, system.nominal_rate)
    rates = [8 * scores.bytes[system.name] / scores.seconds for scores in results]
    return bootstrap(rates, [scores.seconds for scores in results])


def _read_scores(path: Path, inputs: dict[str, Any]) -> Scores | None:
    """The scores in a file, if it is whole and they were made from these inputs."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        entry = json.loads(path.read_bytes())
        if entry["inputs"] == inputs:
            return Scores(**entry["scores"])
    return None
