"""Code a set of recordings, and measure what it cost and what was lost."""

import json
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.files import check_audio, read_audio, write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.evaluation.metrics import distances
from vlbr_torch.evaluation.metrics.words import Transcriber
from vlbr_torch.evaluation.report.intelligibility import (
    ADDED_ERROR,
    ESTOI,
    RHYME,
    WORD_ERROR,
    Intelligibility,
)
from vlbr_torch.evaluation.report.page import ORIGINAL, prepare_example, render_page
from vlbr_torch.evaluation.scorer import read_set, run_scorer, write_set
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.io.tables import TABLE_SUFFIXES
from vlbr_torch.training.data.corpora import read_corpus

#: The name of the system under test, beside any that it is compared with.
CODEC = "vlbr"

_ANALYZER = Analyzer(hop=160, order=24, spectrum="mcep")


class Recording(NamedTuple):
    """An original. ``name`` is unique in its set, and names the files made from it."""

    name: str
    path: Path
    text: str


def find_recordings(source: str | Path, transcribed: bool = False) -> list[Recording]:
    """The recordings of a table, with their text, or of a folder, or the one file.

    With ``transcribed``, a folder's recordings have the texts that it holds for them as wholes.
    """
    source = Path(source)
    if source.is_dir():
        corpus = read_corpus(source, transcribed, keep_untranscribed=True)
        rows = list({item.path: "" if item.span else item.text for item in corpus}.items())
    else:
        rows = read_set(source) if source.suffix.lower() in TABLE_SUFFIXES else [(source, "")]
    stems = Counter(path.stem.casefold() for path, _ in rows)
    common = os.path.commonpath([path.absolute().parent for path, _ in rows])
    recordings: dict[str, Recording] = {}
    for path, text in rows:
        name = path.stem
        if stems[name.casefold()] > 1:  # as when two speakers read the same sentences
            name = "-".join(path.absolute().relative_to(common).with_suffix("").parts)
        if rival := recordings.get(name.casefold()):
            raise VlbrError(f"{rival.path} and {path}: would share the name {name}; leave one out")
        recordings[name.casefold()] = Recording(name, path, text)
    return list(recordings.values())


def evaluate(
    codec: Codec,
    recordings: Sequence[Recording],
    output: str | Path,
    *,
    bitrate: int | None = None,
    others: Mapping[str, Path] | None = None,
    examples: int = 20,
    asr: Transcriber | None = None,
    rhyme: bool = False,
    scorer: str | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Write ``report.json``, ``report.html``, ``streams/`` and ``decoded/``.

    Args:
        codec: The system under test.
        recordings: The originals.
        output: The folder to write, whole or not at all.
        bitrate: As for `Codec.encode`.
        others: Systems to compare: for each name, a folder with ``NAME.wav`` for each recording.
        examples: How many recordings, evenly spread over the set, the page lets one hear.
        asr: A recogniser, for word error.
        rhyme: Whether to score the recordings as those of the Modified Rhyme Test.
        scorer: A command for `run_scorer`.
        force: Whether to replace an earlier report.

    Returns:
        What ``report.json`` holds.
    """
    others = dict(others or {})
    _check(recordings, others, Path(output), scorer)
    intelligibility = Intelligibility([(item.path, item.text) for item in recordings], asr, rhyme)
    count = min(examples, len(recordings))
    chosen = {index * len(recordings) // count for index in range(count)}
    rows, shown = [], []
    with atomic_folder(output, force, "report") as folder:
        (folder / "streams").mkdir()
        for index, (name, path, text) in enumerate(tqdm(recordings, unit="file", disable=None)):
            original = read_audio(path)
            with naming(path):
                stream = codec.encode(original, SAMPLE_RATE, bitrate=bitrate)
            message = codec.unpack(stream)
            (folder / "streams" / f"{name}.vlbr").write_bytes(stream)
            write_wav(folder / "decoded" / f"{name}.wav", codec.decode(stream))
            systems = {CODEC: folder / "decoded", **others}
            heard = {key: read_audio(place / f"{name}.wav") for key, place in systems.items()}

            reference = _ANALYZER(original)
            figures, words = intelligibility.measure(path, {ORIGINAL: original, **heard})
            layers = dict(codec.coder.bits_by_layer(message))
            layers["framing"] += 8 * len(stream) - sum(layers.values())
            rows.append(
                {
                    "name": name,
                    "text": text,
                    "seconds": message.seconds,
                    "bytes": len(stream),
                    "bits_by_layer": layers,
                    "phones": " ".join(message.phone_names),
                    "measures": {
                        system: _measure(reference, len(original), waveform) | figures[system]
                        for system, waveform in heard.items()
                    },
                    ORIGINAL: figures[ORIGINAL],
                    **words,
                }
            )
            if index in chosen:
                shown.append(prepare_example(index, {ORIGINAL: original, **heard}, message))

        report = {"model": codec.model.name, "bitrate": bitrate, **_summarise(rows)}
        if asr:
            report["words"] = sum(row["words"] for row in rows)
            report["word_reference"] = "transcript" if intelligibility.has_transcripts else ORIGINAL
        if scorer:
            listing = folder / "set.tsv"
            write_set(listing, [(item.path, item.text) for item in recordings])
            report["scorer"] = run_scorer(scorer, listing, folder / "decoded", folder / "streams")
            listing.unlink()
        report = _plain({**report, "files": rows})
        (folder / "report.json").write_text(json.dumps(report, indent=1) + "\n", "utf-8")
        (folder / "report.html").write_text(render_page(report, shown), "utf-8")
    return report


def _check(
    recordings: Sequence[Recording], others: Mapping[str, Path], output: Path, scorer: str | None
) -> None:
    """Refuse now what would otherwise fail after the work, or be destroyed by it."""
    for system, folder in others.items():
        if system in (CODEC, ORIGINAL):
            raise VlbrError(f"{folder}: the name {system} is taken; choose another")
    replaced = [(output / name).resolve() for name in ("decoded", "streams")]
    for name, original, _ in recordings:
        if scorer and name != original.stem:
            raise VlbrError(f"{original}: the scorer needs a file name that no other recording has")
        for path in (original, *(folder / f"{name}.wav" for folder in others.values())):
            check_audio(path)
            if any(path.resolve().is_relative_to(folder) for folder in replaced):
                raise VlbrError(f"{path}: the report would replace it; name another output folder")


def _measure(reference: Features, samples: int, waveform: Tensor) -> dict[str, float]:
    decoded = _ANALYZER(torch.nn.functional.pad(waveform, (0, samples - len(waveform))))
    speech = distances.speech_frames(reference.mcep)
    pitch = distances.pitch_error(reference.f0, decoded.f0)
    return {
        "distortion_db": distances.mel_cepstral_distortion(reference.mcep, decoded.mcep, speech),
        "energy_error_db": distances.energy_error(reference.mcep, decoded.mcep, speech),
        "pitch_error_cents": pitch.median_cents,
        "voicing_error_percent": pitch.voicing_percent,
    }


def _summarise(rows: list[dict[str, Any]]) -> dict[str, Any]:
    durations = [row["seconds"] for row in rows]
    layers: Counter[str] = Counter()
    for row in rows:
        layers.update(row["bits_by_layer"])

    def interval(values: list[float], weights: Sequence[float]) -> dict[str, float]:
        return distances.bootstrap(values, weights)._asdict()

    words, equal = [row.get("words", 0) for row in rows], [1] * len(rows)
    weights = {WORD_ERROR: words, ADDED_ERROR: words, ESTOI: equal, RHYME: equal}

    def pool(figures: list[dict[str, float]]) -> dict[str, dict[str, float]]:
        return {
            key: interval([each[key] for each in figures], weights.get(key, durations))
            for key in figures[0]
        }

    rates = [8 * row["bytes"] / row["seconds"] for row in rows]
    return {
        "seconds": sum(durations),
        "bits_per_second": interval(rates, durations),
        "bits_per_second_by_layer": {name: bits / sum(durations) for name, bits in layers.items()},
        "measures": {
            system: pool([row["measures"][system] for row in rows])
            for system in rows[0]["measures"]
        },
        ORIGINAL: pool([row[ORIGINAL] for row in rows]),
    }


def _plain(value: Any) -> Any:
    """Rounded, and as any JSON reader takes it: null for NaN, and no stray bytes in names."""
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return round(value, 4) if math.isfinite(value) else None
    return value.encode("utf-8", "replace").decode() if isinstance(value, str) else value
