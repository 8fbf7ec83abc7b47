"""Write the report on a set: what it cost, what was lost, and a page to judge it by ear."""

import json
import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from vlbr_torch.audio.files import read_blocks
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.evaluation.metrics.distances import bootstrap
from vlbr_torch.evaluation.metrics.words import Transcriber
from vlbr_torch.evaluation.recordings import Recording, scorer_listing
from vlbr_torch.evaluation.report.page import prepare_example, render_page
from vlbr_torch.evaluation.runner import Runner, pool
from vlbr_torch.evaluation.scorer import run_scorer
from vlbr_torch.evaluation.scoring import CODEC, ORIGINAL, Metrics, Scores
from vlbr_torch.evaluation.transmission import DEFAULT
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.io.storage import lasting_name

log = logging.getLogger(__name__)


def write_report(
    codec: Codec,
    recordings: Sequence[Recording],
    output: str | Path,
    *,
    bitrate: int | None = None,
    rivals: Mapping[str, Path] | None = None,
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
        rivals: Systems to compare: for each name, a folder with ``NAME.wav`` for each recording.
        examples: How many recordings, evenly spread over the set, the page lets one hear.
        asr: A recogniser, for word error. If no recording has a transcript, words are counted
            against those that it hears in the originals.
        rhyme: Whether to score the recordings as those of the Modified Rhyme Test.
        scorer: A command for `run_scorer`.
        force: Whether to replace an earlier report.

    Returns:
        What ``report.json`` holds.
    """
    rivals = dict(rivals or {})
    for name, folder in rivals.items():
        if name in (CODEC, ORIGINAL):
            raise VlbrError(f"{folder}: the name {name} is taken; choose another")
    untranscribed = [recording for recording in recordings if not recording.is_transcribed]
    has_transcripts = len(untranscribed) < len(recordings)
    if asr and has_transcripts and untranscribed:
        names = [item.name if item.segment else item.path for item in untranscribed]
        log.warning("%s: no transcript; left out of the word error", some_of(names))
    condition = str(bitrate or DEFAULT)
    metrics = Metrics(asr, rhyme, has_transcripts)
    runner = Runner(codec, condition, metrics, rivals, with_original=True, audio_folder="decoded")
    runner.check(recordings, Path(output))

    count = min(examples, len(recordings))
    chosen = {index * len(recordings) // count for index in range(count)}
    with atomic_folder(output, force, "report") as draft:
        results = runner.run(recordings, draft)
        systems = {CODEC: draft / "decoded", **rivals}
        files, shown = [], []
        for index, (recording, scores) in enumerate(zip(recordings, results, strict=True)):
            message = codec.unpack((draft / "streams" / f"{recording.name}.vlbr").read_bytes())
            layers = dict(codec.coder.bits_by_layer(message))
            layers["framing"] += 8 * scores.bytes - sum(layers.values())
            sent = {"bits_by_layer": layers, "phones": " ".join(message.phone_names)}
            files.append(_file_entry(recording, scores, with_words=asr is not None) | sent)
            if index in chosen:
                paths = [folder / f"{recording.name}.wav" for folder in systems.values()]
                sounds = [recording.blocks(), *map(read_blocks, paths)]
                shown.append(prepare_example(index, sounds, message))

        report = {
            "model": lasting_name(codec.model),
            "identity": codec.model.identity.hex(),
            "version": metadata.version("vlbr-torch"),
            "bitrate": bitrate,
            **_rates(files),
            "measures": {system: _intervals(results, system) for system in systems},
            "bands_hz": {system: _bands(results, system) for system in systems},
            ORIGINAL: _intervals(results, ORIGINAL),
        }
        if asr:
            report["words"] = sum(scores.words for scores in results)
            report["word_reference"] = "transcript" if has_transcripts else ORIGINAL
        if scorer:
            by_system = _run_scorer_on_all(scorer, recordings, systems)
            report |= {"scorer": by_system[CODEC], "scorer_by_system": by_system}
        report = _plain({**report, "files": files})
        (draft / "report.json").write_text(json.dumps(report, indent=1) + "\n", "utf-8")
        (draft / "report.html").write_text(render_page(report, shown), "utf-8")
    return report


def _file_entry(recording: Recording, scores: Scores, with_words: bool) -> dict[str, Any]:
    measures = dict(scores.figures)
    entry = {
        "name": recording.name,
        "text": recording.text,
        "seconds": scores.seconds,
        "bytes": scores.bytes,
        ORIGINAL: measures.pop(ORIGINAL),
        "measures": measures,
        "band_hz": scores.bands,
    }
    if with_words:
        entry |= {"words": scores.words, "alignment": scores.alignment}
    return entry


def _rates(files: Sequence[dict[str, Any]]) -> dict[str, Any]:
    durations = [file["seconds"] for file in files]
    rates = [8 * file["bytes"] / file["seconds"] for file in files]
    layers: Counter[str] = Counter()
    for file in files:
        layers.update(file["bits_by_layer"])
    return {
        "seconds": sum(durations),
        "bits_per_second": bootstrap(rates, durations)._asdict(),
        "bits_per_second_by_layer": {name: bits / sum(durations) for name, bits in layers.items()},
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
