"""What a score was made from, so that a stale one never passes for a fresh one."""

import hashlib
import json
from collections.abc import Sequence
from functools import cache
from importlib import metadata
from itertools import islice
from pathlib import Path

from vlbr_torch.evaluation.recordings import Recording
from vlbr_torch.io.outputs import file_digest

_SOURCE_SUFFIXES = (".py", ".c", ".h")
#: The libraries whose version can move a figure.
_LIBRARIES = (
    "torch", "pystoi", "faster-whisper", "ctranslate2", "whisper-normalizer", "abcmrt16", "pesq",
    "distillmos", "resemblyzer", "transformers",
)  # fmt: skip


def library_versions() -> dict[str, str]:
    """The version of each installed library that scores, or runs a peer."""
    return {
        library: installed.version
        for library in _LIBRARIES
        for installed in islice(metadata.distributions(name=library), 1)
    }


@cache
def code_digest() -> str:
    """A digest of this package's source, and of the versions of the libraries that score."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*")):
        if path.suffix in _SOURCE_SUFFIXES:
            digest.update(path.read_bytes())
    digest.update(json.dumps(library_versions()).encode())
    return digest.hexdigest()


def set_digest(recordings: Sequence[Recording]) -> str:
    """A digest that changes with any recording's name, sound or text."""
    sounds = {path: file_digest(path) for path in {recording.path for recording in recordings}}
    rows = [[name, sounds[path], text, segment] for name, path, text, segment in recordings]
    return hashlib.sha256(json.dumps(rows, default=str).encode()).hexdigest()
