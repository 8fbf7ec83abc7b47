"""Score a set under one condition, and keep each recording's result for the next run."""

import hashlib
import json
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from tqdm import tqdm

from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.codec import Codec
from vlbr_torch.errors import naming
from vlbr_torch.evaluation.conditions import transmit
from vlbr_torch.evaluation.metrics.distances import Interval, bootstrap
from vlbr_torch.evaluation.metrics.estoi import estoi
from vlbr_torch.evaluation.metrics.rhyme import rhyme_number, rhyme_percent
from vlbr_torch.evaluation.metrics.words import Transcriber, compare_words, normalise
from vlbr_torch.evaluation.report.intelligibility import ESTOI, RHYME, WORD_ERROR
from vlbr_torch.evaluation.report.measure import Recording
from vlbr_torch.evaluation.report.page import ORIGINAL
from vlbr_torch.io.outputs import atomic_write
from vlbr_torch.io.storage import fingerprint

#: The sets that word error does not judge, and what does.
OTHER_FIGURES = {"languages": ESTOI, "rhymes": RHYME}


class Scorer:
    """A model and a recogniser. ``output/SET/CONDITION`` gets ``streams``, ``wav`` and ``scores``.

    A kept score is used again if the recording, its text, the recogniser's name and, where it took
    part, the model are the same.
    """

    def __init__(self, codec: Codec, asr: Transcriber, asr_name: str, output: Path) -> None:
        self._codec, self._asr, self._asr_name, self._output = codec, asr, asr_name, output

    def score(self, name: str, recordings: list[Recording], condition: str) -> dict[str, Any]:
        """The totals of a set, and its figures as intervals."""
        folder, figure = self._output / name / condition, OTHER_FIGURES.get(name, WORD_ERROR)
        rows = [
            self._kept(recording, condition, figure, folder)
            for recording in tqdm(recordings, f"{name}, {condition}", unit="file", disable=None)
        ]
        totals = {key: sum(row[key] for row in rows) for key in ("seconds", "bytes", "words")}
        figures: dict[str, Interval] = {
            key: bootstrap(
                [row[key] for row in rows],
                [row["words"] for row in rows] if key == WORD_ERROR else None,
            )
            for key in dict.fromkeys((figure, ESTOI))
        }
        return totals | figures

    @cached_property
    def _model(self) -> str:
        return fingerprint(self._codec.model.parts)

    def _kept(self, item: Recording, condition: str, figure: str, folder: Path) -> dict[str, Any]:
        inputs = {
            "audio": hashlib.sha256(item.path.read_bytes()).hexdigest(),
            "text": item.text,
            "asr": self._asr_name,
            "model": self._model if condition.isdecimal() else None,
        }
        path = folder / "scores" / f"{item.name}.json"
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            if (row := json.loads(path.read_bytes()))["inputs"] == inputs:
                return row
        path.unlink(missing_ok=True)  # or it could outlive the audio that it describes
        with naming(item.path):
            row = {"inputs": inputs, **self._measure(item, condition, figure, folder)}
        with atomic_write(path) as file:
            file.write(json.dumps(row).encode() + b"\n")
        return row

    def _measure(
        self, item: Recording, condition: str, figure: str, folder: Path
    ) -> dict[str, Any]:
        heard = original = read_audio(item.path)
        row: dict[str, Any] = {"seconds": len(original) / SAMPLE_RATE, "bytes": 0, "words": 0}
        if condition != ORIGINAL:
            data, decoded = transmit(self._codec, item.path, condition)
            suffix = "vlbr" if condition.isdecimal() else "bin"
            with atomic_write(folder / "streams" / f"{item.name}.{suffix}", force=True) as file:
                file.write(data)
            write_wav(folder / "wav" / f"{item.name}.wav", decoded, force=True)
            heard, row["bytes"] = read_audio(folder / "wav" / f"{item.name}.wav"), len(data)
        row[ESTOI] = estoi(original, heard)
        if figure == RHYME:
            row[RHYME] = rhyme_percent(rhyme_number(item.path), heard)
        elif figure == WORD_ERROR:
            said = normalise(item.text)
            row["heard"] = self._asr(heard, len(said))
            errors = compare_words(said, normalise(row["heard"]))
            row |= {"words": errors.words, WORD_ERROR: errors.percent}
        return row
