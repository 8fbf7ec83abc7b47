"""Build the test sets from the official corpora, by the ids in ``lists/``."""

import csv
import json
import logging
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from pathlib import Path

import soundfile
from torch import Tensor

from vlbr_torch.audio.convert import to_mono_16k
from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.errors import VlbrError, naming, some_of
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.io.text import read_text

log = logging.getLogger(__name__)

Entry = dict[str, str]

_NOISE_BELOW_DB, _PEAK = 10, 0.99
_TURN_MARGIN = 0.1  # seconds


class Corpora:
    """A folder of unpacked corpora. Each method gives an entry's ``(N,)`` samples and its text."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._texts: dict[Path, dict[str, str]] = {}
        self._dialogues: dict[Path, dict] = {}

    def librispeech(self, entry: Entry) -> tuple[Tensor, str]:
        """An utterance of test-clean."""
        speaker, chapter, _ = entry["id"].split("-")
        path = self._find(f"LibriSpeech/test-clean/{speaker}/{chapter}/{entry['id']}.flac")
        listing = path.with_name(f"{speaker}-{chapter}.trans.txt")
        return read_audio(path), self._text(listing, entry["id"], _spaced)

    def noisy(self, entry: Entry) -> tuple[Tensor, str]:
        """That utterance with a looped clip of ESC-10, 10 dB below it, scaled down if it clips."""
        speech, text = self.librispeech(entry)
        noise = read_audio(self._find(f"ESC-10/*/{entry['noise']}.ogg"))
        noise = noise.repeat(math.ceil(len(speech) / len(noise)))[: len(speech)]
        mixed = speech + noise * (speech.norm() / noise.norm() * 10 ** (-_NOISE_BELOW_DB / 20))
        return mixed * (_PEAK / mixed.abs().max()).clamp(max=1), text

    def common_voice(self, entry: Entry) -> tuple[Tensor, str]:
        """A clip, from any release that holds it."""
        language = entry["id"].split("_")[2]
        path = self._find(f"cv-corpus-*/{language}/clips/{entry['id']}.mp3")
        return read_audio(path), self._text(path.parents[1] / "validated.tsv", path.name, _tabbed)

    def speechocean(self, entry: Entry) -> tuple[Tensor, str]:
        """An utterance of the test split."""
        path = self._find(f"speechocean762/WAVE/*/{entry['id']}.WAV")
        return read_audio(path), self._text(path.parents[2] / "test" / "text", entry["id"], _spaced)

    def spokenwoz(self, entry: Entry) -> tuple[Tensor, str]:
        """One side of a call, from 100 ms before a turn's first word to 100 ms after its last."""
        dialogue = entry["id"].partition("-")[0]
        start, end = int(entry["start_ms"]), int(entry["end_ms"])
        path = self._find(f"SpokenWOZ/audio_5700_*/{dialogue}.wav")
        try:
            call, rate = soundfile.read(path, dtype="float32", always_2d=True)
            first, last = start / 1000 - _TURN_MARGIN, end / 1000 + _TURN_MARGIN
            turn = call[int(first * rate) : int(last * rate), int(entry["channel"])]
        except (soundfile.SoundFileError, IndexError):
            raise VlbrError(f"{path}: not a recording with two channels") from None
        listing = path.parents[1] / path.parent.name.replace("audio", "text") / "data.json"
        with naming(path):
            waveform = to_mono_16k(turn, rate)
        return waveform, self._turn(listing, dialogue, start, end)

    def rhyme(self, entry: Entry) -> tuple[Tensor, str]:
        """A word in its carrier sentence. The test needs no text."""
        return read_audio(self._find(f"MRT/**/{entry['id']}.wav")), ""

    def _find(self, pattern: str) -> Path:
        if path := min(self._root.glob(pattern), default=None):
            return path
        raise VlbrError(f"{self._root / pattern}: no such file; docs/results.md lists the corpora")

    def _text(
        self, listing: Path, key: str, parse: Callable[[list[str]], Iterator[tuple[str, str]]]
    ) -> str:
        if listing not in self._texts:
            self._texts[listing] = dict(parse(read_text(listing, any_size=True).split("\n")))
        if key not in self._texts[listing]:
            raise VlbrError(f"{listing}: has no text for {key}")
        return self._texts[listing][key]

    def _turn(self, listing: Path, dialogue: str, start: int, end: int) -> str:
        text = "" if listing in self._dialogues else read_text(listing, any_size=True)
        try:
            if listing not in self._dialogues:
                self._dialogues[listing] = json.loads(text)
            words = [w for turn in self._dialogues[listing][dialogue]["log"] for w in turn["words"]]
            first = [word["BeginTime"] for word in words].index(start)
            last = [word["EndTime"] for word in words].index(end, first)
            return " ".join(word["Word"] for word in words[first : last + 1])
        except (KeyError, TypeError, ValueError):
            raise VlbrError(f"{listing}: no turn of {dialogue} at {start} to {end} ms") from None


SOURCES = {
    "unseen": Corpora.librispeech,
    "volunteers": Corpora.common_voice,
    "learners": Corpora.speechocean,
    "children": Corpora.speechocean,
    "calls": Corpora.spokenwoz,
    "noisy": Corpora.noisy,
    "languages": Corpora.common_voice,
    "rhymes": Corpora.rhyme,
}


def read_list(name: str) -> list[Entry]:
    """The rows of a set's list, by the titles of their columns."""
    text = (resources.files(__package__) / "lists" / f"{name}.tsv").read_text("utf-8")
    lines = (line for line in text.splitlines() if not line.startswith("#"))
    return list(csv.DictReader(lines, delimiter="\t"))


def text_checksum(text: str) -> str:
    """What a list holds in place of a transcript.

    >>> text_checksum("123456789")
    'cbf43926'
    """
    return f"{zlib.crc32(text.encode()):08x}"


def build_set(name: str, entries: Sequence[Entry], root: Path, output: Path) -> Path:
    """Write ``NAME/ID.flac`` and the table ``NAME.tsv`` into ``output``, and return the table."""
    corpora, lines, changed = Corpora(root), [], []
    with atomic_folder(output, True, f"set {name}") as draft:
        for entry in entries:
            waveform, text = SOURCES[name](corpora, entry)
            text = " ".join(text.split())
            if text and text_checksum(text) != entry["text_crc32"]:
                changed.append(entry["id"])
            write_wav(draft / name / f"{entry['id']}.flac", waveform)
            lines.append(f"{name}/{entry['id']}.flac\t{text or '-'}\n")
        (draft / f"{name}.tsv").write_bytes("".join(lines).encode())
    if changed:
        log.warning("%s: the corpus's text is not the one we measured with", some_of(changed))
    return output / f"{name}.tsv"


def _spaced(lines: list[str]) -> Iterator[tuple[str, str]]:
    """Lines of an id and its text."""
    return ((words[0], " ".join(words[1:])) for words in map(str.split, lines) if words)


def _tabbed(lines: list[str]) -> Iterator[tuple[str, str]]:
    """Common Voice's table, in which a quote is text."""
    for row in csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE):
        yield row.get("path") or "", row.get("sentence") or ""
