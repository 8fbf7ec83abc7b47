"""Write the report on a set: what it cost, what was lost, and pages to judge it by ear."""

import hashlib
import json
import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from vlbr_torch.audio.files import read_blocks
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.metrics.distances import Interval
from vlbr_torch.evaluation.provenance import library_versions
from vlbr_torch.evaluation.recordings import Recording, scorer_listing
from vlbr_torch.evaluation.report.figures import figures_csv, rate_quality_png
from vlbr_torch.evaluation.report.page import prepare_example, render_listening, render_report
from vlbr_torch.evaluation.runner import Runner, bit_rate, pool
from vlbr_torch.evaluation.scorer import run_scorer
from vlbr_torch.evaluation.scoring import CODEC, ORIGINAL, Metrics, Scores
from vlbr_torch.evaluation.system import System
from vlbr_torch.evaluation.transmission import DEFAULT, load_systems
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.io.storage import lasting_name

log = logging.getLogger(__name__)


def write_report(
    codec: Codec,
    recordings: Sequence[Recording],
    output: str | Path,
    metrics: Metrics,
    *,
    bitrates: Sequence[int],
    peers: Sequence[System],
    rivals: Mapping[str, Path],
    examples: int,
    trials: int,
    scorer: str | None,
    force: bool,
) -> dict[str, Any]:
    """Write the figures, the two pages, and each system's streams and decoded audio.

    Args:
        codec: The codec under test.
        recordings: The originals.
        output: The folder to write, whole or not at all.
        metrics: What to measure.
        bitrates: Each as for `Codec.encode`. With none, the model's own is used.
        peers: Other codecs to run.
        rivals: Systems to compare: for each name, a folder with ``NAME.wav`` for each recording.
        examples: How many recordings, evenly spread over the set, the pages let one hear.
        trials: The most trials that a listener gets in one test.
        scorer: A command for `run_scorer`.
        force: Whether to replace an earlier report.

    Returns:
        What ``report.json`` holds.
    """
    systems = [*_our_systems(codec, bitrates), *peers]
    first = systems[0]
    for name, folder in rivals.items():
        if name in (ORIGINAL, *(system.name for system in systems)):
            raise VlbrError(f"{folder}: the name {name} is taken; choose another")
    runner = Runner(systems, metrics, rivals, with_original=True, audio_folder="decoded")
    runner.check(recordings, Path(output))

    count = min(examples, len(recordings))
    chosen = {index * len(recordings) // count for index in range(count)}
    with atomic_folder(output, force, "report") as draft:
        results = runner.run(recordings, draft)
        folders = runner.audio_folders(draft)
        files, shown = [], []
        for index, (recording, scores) in enumerate(zip(recordings, results, strict=True)):
            stream = (draft / "streams" / f"{recording.name}.vlbr").read_bytes()
            message = codec.unpack(stream)
            layers = dict(codec.coder.bits_by_layer(message))
            layers["framing"] += 8 * len(stream) - sum(layers.values())
            sent = {"bits_by_layer": layers, "phones": " ".join(message.phone_names)}
            entry = _file_entry(recording, scores, with_words=metrics.asr is not None)
            files.append(entry | {"bytes": len(stream)} | sent)
            if index in chosen:
                paths = [folder / f"{recording.name}.wav" for folder in folders.values()]
                sounds = [recording.blocks(), *map(read_blocks, paths)]
                shown.append(prepare_example(index, sounds, message, first.name))

        report_id = _report_id(shown, files, [*folders, *(x.description for x in systems), trials])
        entries = {
            system.name: _system_entry(
                system.description, system.identity, bit_rate(results, system)
            )
            for system in systems
        }
        unknown = Interval(math.nan, math.nan, math.nan)
        entries |= {name: _system_entry(f"files of {report_id}", None, unknown) for name in rivals}
        report = {
            "id": report_id,
            "model": lasting_name(codec.model),
            "identity": codec.model.identity.hex(),
            "version": metadata.version("vlbr-torch"),
            "recognizer": metrics.asr_identity,
            "libraries": library_versions(),
            "bitrate": bitrates[0] if bitrates else None,
            "bits_per_second": entries[first.name]["bits_per_second"],
            **_layers(files),
            "systems": entries,
            "measures": {system: _intervals(results, system) for system in folders},
            "bands_hz": {system: _bands(results, system) for system in folders},
            ORIGINAL: _intervals(results, ORIGINAL),
        }
        if metrics.asr:
            report["words"] = sum(scores.words for scores in results)
            report["word_reference"] = "transcript" if metrics.has_transcripts else ORIGINAL
        if scorer:
            by_system = _run_scorer_on_all(scorer, recordings, folders)
            report |= {"scorer": by_system[first.name], "scorer_by_system": by_system}
        report = _plain({**report, "files": files})

        curve = rate_quality_png(report, rivals) if len(systems) > 1 else None
        if curve:
            (draft / "rate-quality.png").write_bytes(curve)
            (draft / "figures.csv").write_bytes(figures_csv(report))
        (draft / "report.json").write_text(json.dumps(report, indent=1) + "\n", "utf-8")
        (draft / "report.html").write_text(render_report(report, shown, trials, curve), "utf-8")
        (draft / "listening.html").write_text(render_listening(report, shown, trials), "utf-8")
    return report


def _our_systems(codec: Codec, bitrates: Sequence[int]) -> list[System]:
    """The codec at each rate. It is ``vlbr`` if there is one, and else ``vlbr-200`` and so on."""
    return [
        replace(
            system,
            name=f"{CODEC}-{system.name}" if len(bitrates) > 1 else CODEC,
            identity=codec.model.identity.hex(),
        )
        for system in load_systems(codec, [*map(str, bitrates)] or [DEFAULT])
    ]


def _system_entry(description: str, identity: str | None, rate: Interval) -> dict[str, Any]:
    return {"description": description, "identity": identity, "bits_per_second": rate._asdict()}


def _report_id(
    examples: Sequence[dict[str, Any]], files: Sequence[dict[str, Any]], settings: object
) -> str:
    """The same for two reports only if they hold the same listening tests."""
    heard = [[files[example["file"]]["name"], example["sounds"]] for example in examples]
    # The word keeps a spreadsheet from reading a number in it.
    return f"report-{hashlib.sha256(json.dumps([heard, settings]).encode()).hexdigest()[:8]}"


def _file_entry(recording: Recording, scores: Scores, with_words: bool) -> dict[str, Any]:
    measures = dict(scores.figures)
    entry = {
        "name": recording.name,
        "text": recording.text,
        "seconds": scores.seconds,
        "bytes_by_system": scores.bytes,
        ORIGINAL: measures.pop(ORIGINAL),
        "measures": measures,
        "band_hz": scores.bands,
    }
    if with_words:
        entry |= {"words": scores.words, "alignment": scores.alignment}
    return entry


def _layers(files: Sequence[dict[str, Any]]) -> dict[str, Any]:
    seconds = sum(file["seconds"] for file in files)
    layers: Counter[str] = Counter()
    for file in files:
        layers.update(file["bits_by_layer"])
    return {
        "seconds": seconds,
        "bits_per_second_by_layer": {name: bits / seconds for name, bits in layers.items()},
    }


def _intervals(results: Sequence[Scores], system: str) -> dict[str, dict[str, float]]:
    return {figure: interval._asdict() for figure, interval in pool(results, system).items()}


def _bands(results: Sequence[Scores], system: str) -> list[list[int]]:
    """The bands in which a system's recordings were compared, the commonest first."""
    counts = Counter(tuple(scores.bands[system]) for scores in results)
    return [list(band) for band, _ in counts.most_common()]


def _run_scorer_on_all(
    command: str, recordings: Sequence[Recording], systems: Mapping[str, Path]
) -> dict[str, dict[str, Any]]:
    """What a scorer prints for each system's folder. It gets the streams of those in a report."""
    by_system = {}
    with scorer_listing(recordings) as listing:
        for system, folder in systems.items():
            streams = folder.parent / "streams"
            has_streams = folder.name == "decoded" and all(
                (streams / f"{recording.name}.vlbr").is_file() for recording in recordings
            )
            try:
                by_system[system] = run_scorer(
                    command, listing, folder, streams if has_streams else None
                )
            except VlbrError as error:
                if has_streams:
                    raise
                log.warning("%s has no streams, and gets no scores: %s", system, error)
    return by_system


def _plain(value: Any) -> Any:
    """Rounded, and as any JSON reader takes it: null for NaN, and no stray bytes in names."""
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return round(value, 4) if math.isfinite(value) else None
    return value.encode("utf-8", "replace").decode() if isinstance(value, str) else value
