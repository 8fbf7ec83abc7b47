"""Sets of recordings, and a user's own program that scores decoded speech against them."""

import json
import os
import shlex
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from vlbr_torch.errors import VlbrError, describe
from vlbr_torch.io.outputs import atomic_write
from vlbr_torch.io.tables import locate, read_table
from vlbr_torch.training.data.timed import is_whole_recording, recording_seconds


def read_set(path: str | Path) -> list[tuple[Path, str]]:
    """Read a table's recordings, which must all exist, and their transcripts, if any."""
    rows = []
    for name, text, _, source, span, _ in read_table(path):
        if audio := locate(Path(path), name):
            if span and not is_whole_recording(span, recording_seconds(audio)):
                raise VlbrError(f"{source}: is a part of {name}, and this takes whole recordings")
            rows.append((audio, " ".join(text.split())))
        elif not name.startswith("#"):
            raise VlbrError(
                f"{source}: no file {name[:200]!r}; a row is a path, relative to the list, and a "
                "text, or a header names the columns `file` and `text`"
            )
    if not rows:
        raise VlbrError(f"{path}: lists no recordings")
    return rows


def write_set(path: str | Path, rows: Iterable[tuple[Path, str]]) -> None:
    """Write audio paths and their transcripts for `read_set`, replacing any earlier list."""
    with atomic_write(path, force=True) as file:
        for audio, text in rows:
            if set(str(audio.absolute())) & set("\t\r\n"):
                raise VlbrError(f"{audio}: a list cannot hold a path with a tab or a line break")
            file.write(os.fsencode(audio.absolute()) + f"\t{' '.join(text.split())}\n".encode())


def run_scorer(
    command: str, listing: str | Path, decoded: str | Path, streams: str | Path | None = None
) -> dict[str, Any]:
    """Run ``COMMAND LISTING DECODED [--streams STREAMS]`` and return the JSON object it prints.

    Args:
        command: The program and any options, split as a shell would. No shell is run.
        listing: A set, as `write_set` writes it.
        decoded: A folder with ``STEM.wav`` for each recording.
        streams: A folder with ``STEM.vlbr`` for each recording.
    """
    files = [str(listing), str(decoded), *(["--streams", str(streams)] if streams else [])]
    try:
        words = shlex.split(command)
        if not words:
            raise ValueError("the command is empty")
        # The files go before the options, one of which might take any number of values.
        options = next((i for i, word in enumerate(words) if word.startswith("--")), len(words))
        words[options:options] = files
        done = subprocess.run(words, capture_output=True, text=True, errors="replace", check=False)
    except (OSError, ValueError) as error:
        cause = describe(error) if isinstance(error, OSError) else error
        raise VlbrError(f"scorer {command!r}: {cause}") from None
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or "no message"
        raise VlbrError(f"scorer {command!r}: exit status {done.returncode}: {cause}")
    lines = done.stdout.splitlines()
    for start, line in enumerate(lines):
        if line.startswith("{"):
            try:
                return json.loads("\n".join(lines[start:]))
            except ValueError:
                continue
    raise VlbrError(f"scorer {command!r}: its output does not end with a JSON object")
