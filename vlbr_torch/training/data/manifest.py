"""The list of a run's test recordings, which it leaves in its folder as a NeMo manifest.

A corpus may grow after a run, and would then be split otherwise. The list says what the run has
truly never seen.
"""

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.json_lines import read_objects
from vlbr_torch.training.data.corpora import Utterance

TEST_MANIFEST = "test.jsonl"

#: An utterance and the hash of its audio.
Keyed = tuple[Utterance, str]


def format_manifest(utterances: Iterable[Keyed], folder: Path) -> bytes:
    """The manifest for this folder. Its paths are relative, so a project can move as a whole."""
    lines = []
    for utterance, key in utterances:
        path = utterance.path.parent.resolve() / utterance.path.name
        fields: dict[str, object] = {"audio_filepath": os.path.relpath(path, folder.resolve())}
        if utterance.span:
            start, end = utterance.span
            fields["offset"] = start
            if end < math.inf:
                fields["duration"] = round(end - start, 6)
        if utterance.channel is not None:
            fields["channel_selector"] = utterance.channel
        fields |= {"text": utterance.text, "speaker": utterance.speaker, "id": utterance.id}
        lines.append(json.dumps(fields | {"audio_hash": key}) + "\n")
    return "".join(lines).encode()


def read_manifest(folder: Path) -> list[Keyed]:
    """A run's test recordings. It has none if it left no manifest."""
    manifest, utterances = folder / TEST_MANIFEST, []
    for line, fields in read_objects(manifest) if manifest.exists() else ():
        try:
            utterances.append((_utterance(fields, folder), fields["audio_hash"]))
        except (KeyError, ValueError):
            raise VlbrError(f"{manifest}, line {line}: is not as the run wrote it") from None
    return utterances


def _utterance(fields: dict[str, str], folder: Path) -> Utterance:
    path = Path(os.path.normpath(folder.resolve() / fields["audio_filepath"]))
    span = None
    if "offset" in fields:
        start = float(fields["offset"])
        span = start, start + float(fields.get("duration", math.inf))
    channel = int(fields["channel_selector"]) if "channel_selector" in fields else None
    return Utterance(fields["id"], fields["speaker"], path, fields["text"], span, channel)
