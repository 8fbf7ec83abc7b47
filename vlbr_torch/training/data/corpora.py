"""Finding a corpus's recordings, transcripts and speakers, in the layout that it came in."""

import logging
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

from torch import Tensor

from vlbr_torch.audio.files import check_audio, is_audio, read_audio, read_span
from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.io.folders import walk, warn_passed_over
from vlbr_torch.io.tables import TABLE_SUFFIXES, Row
from vlbr_torch.phonetics.text import words
from vlbr_torch.training.data.kaldi import read_kaldi
from vlbr_torch.training.data.listings import Listings, found_rows

log = logging.getLogger(__name__)

#: What lies beside recordings, and is not worth a look or a word.
_COMPANIONS = (*TABLE_SUFFIXES, ".lab", ".textgrid", ".json", ".md", ".scp", ".vlbr")


class Utterance(NamedTuple):
    """A recording, or the ``span`` of one from a start to an end in seconds.

    ``id`` is unique for its speaker; ``text`` is empty if untranscribed.
    """

    id: str
    speaker: str
    path: Path
    text: str
    span: tuple[float, float] | None = None

    def read(self) -> Tensor:
        """The samples, as float32 ``(N,)`` at 16 kHz."""
        return read_span(self.path, *self.span) if self.span else read_audio(self.path)


def read_corpus(
    folder: str | Path, transcribed: bool = True, keep_untranscribed: bool = False
) -> list[Utterance]:
    """List the recordings anywhere below a folder, or those of one table, in a fixed order.

    The layouts are those of ``docs/corpora.md``. A recording that cannot be used is named in the
    log and left out. With ``transcribed=False`` every text is empty. With ``keep_untranscribed``,
    a recording that has no usable text is listed with an empty one.
    """
    root = Path(os.path.abspath(folder))  # noqa: PTH100  (which leaves links as they are)
    if not root.exists():
        raise VlbrError(f"{folder}: no such folder")
    utterances: dict[tuple[str, str], Utterance] = {}
    textless, needs_text = [], transcribed and not keep_untranscribed
    check = cache(check_audio)  # one recording can hold many utterances
    for each, source in _candidates(root, transcribed):
        if needs_text and not source:
            textless.append(each.path)
            continue
        try:
            check(each.path)
            text = _speakable(each, source, keep_untranscribed) if transcribed and source else ""
            other = utterances.setdefault((each.speaker, each.id), each._replace(text=text))
            if (other.path, other.span) != (each.path, each.span):
                raise VlbrError(f"{each.path}: has the same name as {other.path}")
        except VlbrError as error:
            log.warning("skipped %s", error)
    if textless:
        log.warning("skipped %s: no transcript; a.txt holds that of a.wav", some_of(textless))
    if not utterances:
        wanted = "recordings with transcripts (a.wav beside a.txt)" if needs_text else "recordings"
        raise VlbrError(f"{folder}: holds no usable {wanted}")
    return list(utterances.values())


def cernak_split(utterance: Utterance) -> Literal["train", "test", "adapt"]:
    """Cernak et al.'s split of each half of ARCTIC: 1 to 450, 451 to 500, and the rest.

    Anything that is not an ARCTIC sentence is for training.
    """
    match = re.fullmatch(r"arctic_[ab](\d{4})", utterance.id)
    number = int(match[1]) if match else 0
    return "train" if number <= 450 else "test" if number <= 500 else "adapt"


def _candidates(root: Path, transcribed: bool) -> Iterator[tuple[Utterance, str]]:
    """Each recording, unchecked, and where its text stands, if it has one."""
    if root.is_file():
        for path, row in found_rows(root):
            yield _candidate(path.stem, path, row, root.parent)
        return
    files, listed = list(walk(root)), set()
    for scp in (path for path in files if path.name == "wav.scp"):
        for row, path, span in read_kaldi(scp.parent):
            listed.add(path.resolve())
            each, source = _candidate(row.name, path, row, root)
            yield each._replace(span=span), source
    listings = Listings(files, transcribed)
    for path in _recordings([path for path in files if not listed or path.resolve() not in listed]):
        try:
            yield _candidate(path.stem, path, listings.row(path), root)
        except VlbrError as error:
            log.warning("skipped %s: %s", path, error)


def _candidate(name: str, path: Path, row: Row, root: Path) -> tuple[Utterance, str]:
    # Both names become names of files.
    name, speaker = (re.sub(r"[/\\]|^\.", "-", each) for each in (name, row.speaker))
    utterance = Utterance(name, speaker or _speaker(path, root), path, " ".join(row.text.split()))
    return utterance, row.source


def _recordings(files: list[Path]) -> list[Path]:
    """The recordings among some files. What else lies beside them is named in the log."""
    # ARCTIC's orig/ repeats wav/ at 32 kHz, with a laryngograph in the second channel.
    verdicts = {
        path: is_audio(path)
        for path in files
        if path.suffix.lower() not in _COMPANIONS
        and not (path.parent.name == "orig" and (path.parent.parent / "wav").is_dir())
    }
    recordings = [path for path, verdict in verdicts.items() if verdict]
    folders = {path.parent for path in recordings}
    others = (path for path, verdict in verdicts.items() if not verdict and path.suffix)
    warn_passed_over((path for path in others if path.parent in folders), "not audio")
    return recordings


def _speakable(utterance: Utterance, source: str, is_optional: bool) -> str:
    try:
        if not words(utterance.text):
            raise VlbrError("the transcript holds no words")
    except VlbrError as error:
        if not is_optional:
            raise VlbrError(f"{utterance.path}: {source}: {error}") from None
        if utterance.text:
            log.warning("%s: %s; using %s without it", source, error, utterance.path.name)
        return ""
    return utterance.text


def _speaker(path: Path, root: Path) -> str:
    if librispeech := re.fullmatch(r"(\d+)-\d+-\d{4}", path.stem):
        return librispeech[1]
    if an4 := re.fullmatch(r"c?[ae]n\d+-([fm][a-z]{2,3}\d?)-b", path.stem):
        return an4[1]
    folder = path.parent
    if folder.name.lower() in ("wav", "wavs", "flac", "audio", "clips"):
        folder = folder.parent
    if arctic := re.fullmatch(r"cmu_\w\w_(\w+)_arctic", folder.name):
        return arctic[1]
    return "-".join(folder.relative_to(root).parts) if root in folder.parents else folder.name
