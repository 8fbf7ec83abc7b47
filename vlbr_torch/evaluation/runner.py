"""The one loop that codes a set and scores it, for the report, `conditions` and the benchmark."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from vlbr_torch.audio.files import check_audio, read_blocks, write_blocks
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.codec import Codec
from vlbr_torch.errors import naming
from vlbr_torch.evaluation.metrics.comparison import ESTOI
from vlbr_torch.evaluation.metrics.distances import Interval, bootstrap
from vlbr_torch.evaluation.metrics.rhyme import rhyme_number
from vlbr_torch.evaluation.provenance import code_digest, set_digest
from vlbr_torch.evaluation.recordings import Recording, check_not_replaced
from vlbr_torch.evaluation.scoring import (
    ADDED_WORD_ERROR,
    CODEC,
    ORIGINAL,
    RHYME,
    WORD_ERROR,
    Metrics,
    Scores,
)
from vlbr_torch.evaluation.spool import spool
from vlbr_torch.evaluation.transmission import transmit, uses_model
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.io.storage import fingerprint


@dataclass(frozen=True)
class Runner:
    """Codes recordings under one condition, into ``streams/`` and a folder of WAV files.

    Attributes:
        codec: The system under test.
        condition: One that `transmit` knows, or `ORIGINAL` to score the recordings as they are.
        metrics: What to measure. With none, only durations and sizes are.
        rivals: Systems to score too: for each name, a folder with ``NAME.wav`` for each recording.
        with_original: Whether the original's words and rhyme are scored beside the codec's.
        audio_folder: The name of the folder for the decoded speech.
        stream_suffix: How the names of the streams end.
    """

    codec: Codec
    condition: str
    metrics: Metrics | None = None
    rivals: Mapping[str, Path] = field(default_factory=dict)
    with_original: bool = False
    audio_folder: str = "wav"
    stream_suffix: str = ".vlbr"

    def check(self, recordings: Sequence[Recording], output: Path) -> None:
        """Refuse now what would fail after the work, or be replaced by results in ``output``."""
        folders = [output / self.audio_folder, output / "streams"]
        for recording in recordings:
            if self.metrics and self.metrics.rhyme:
                rhyme_number(recording.path)
            for path in (recording.path, *self._rival_files(recording).values()):
                check_audio(path)
                check_not_replaced(path, folders)

    def run(self, recordings: Sequence[Recording], draft: Path) -> list[Scores]:
        """Code and score each recording. ``draft`` is the empty folder of an `atomic_folder`."""
        return [self._run_one(recording, draft) for recording in self._progress(recordings)]

    def resume(self, recordings: Sequence[Recording], output: Path, asr: str) -> list[Scores]:
        """As `run`, but each recording's files and scores are kept in ``output`` as they are made.

        Kept scores are used again while the recording, `shared_inputs` and ``asr``, which
        identifies the recogniser, are the same.
        """
        results = []
        shared_inputs = self.shared_inputs() | {"asr": asr}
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
        """What scores depend on besides the recordings: the code, and any model that is used."""
        has_model = self.condition != ORIGINAL and uses_model(self.condition)
        model = fingerprint(self.codec.model.parts) if has_model else None
        return {"code": code_digest(), "model": model}

    def _progress(self, recordings: Sequence[Recording]) -> Iterator[Recording]:
        return iter(tqdm(recordings, self.condition, unit="file", disable=None))

    def _rival_files(self, recording: Recording) -> dict[str, Path]:
        return {name: folder / f"{recording.name}.wav" for name, folder in self.rivals.items()}

    def _run_one(self, recording: Recording, draft: Path) -> Scores:
        with ExitStack() as stack:
            with naming(recording.path):
                original = stack.enter_context(spool(recording.blocks()))
            stream, files = b"", self._rival_files(recording)
            if self.condition != ORIGINAL:
                with naming(recording.path):
                    stream, decoded = transmit(self.codec, original, self.condition, recording.name)
                files = {CODEC: draft / self.audio_folder / f"{recording.name}.wav"} | files
                write_blocks(files[CODEC], decoded)
                (draft / "streams").mkdir(exist_ok=True)
                (draft / "streams" / f"{recording.name}{self.stream_suffix}").write_bytes(stream)
            if self.metrics is None:
                return Scores(len(original) / SAMPLE_RATE, len(stream))

            is_original_scored = self.with_original or self.condition == ORIGINAL
            systems = {ORIGINAL: original} if is_original_scored else {}
            for name, path in files.items():  # so every system is scored as its file sounds
                with naming(path):
                    systems[name] = stack.enter_context(spool(read_blocks(path)))
            scores = self.metrics.score(recording, original, systems)
            scores.bytes = len(stream)
            return scores


def pool(results: Sequence[Scores], system: str) -> dict[str, Interval]:
    """A system's figures for the set: the means of its recordings', with their intervals."""
    seconds = [scores.seconds for scores in results]
    words = [scores.words for scores in results]
    weights = {WORD_ERROR: words, ADDED_WORD_ERROR: words, ESTOI: None, RHYME: None}
    pooled = {}
    for figure in results[0].figures[system]:
        values = [scores.figures[system][figure] for scores in results]
        pooled[figure] = bootstrap(values, weights.get(figure, seconds))
    return pooled


def _read_scores(path: Path, inputs: dict[str, Any]) -> Scores | None:
    """The scores in a file, if it is whole and they were made from these inputs."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        entry = json.loads(path.read_bytes())
        if entry["inputs"] == inputs:
            return Scores(**entry["scores"])
    return None
