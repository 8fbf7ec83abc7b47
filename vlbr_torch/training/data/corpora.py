"""Finding a corpus's recordings, transcripts and speakers, in the layout that it came in."""

import logging
import math
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from vlbr_torch.audio.files import check_audio, is_audio, read_audio, read_span
from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.io.folders import walk, warn_passed_over
from vlbr_torch.io.tables import TABLE_SUFFIXES, Row, locate, read_table
from vlbr_torch.io.transcripts import without_marks
from vlbr_torch.phonetics.text import words
from vlbr_torch.training.data.kaldi import read_kaldi
from vlbr_torch.training.data.listings import Listings, named_path, stem_of
from vlbr_torch.training.data.timed import is_whole_recording, recording_seconds, span_defect

log = logging.getLogger(__name__)

#: What lies beside recordings, and is not worth a look or a word.
_COMPANIONS = (*TABLE_SUFFIXES, ".lab", ".textgrid", ".phn", ".wrd", ".md", ".scp", ".vlbr")
_VCTK = re.compile(r"([ps]\d+)_\d{3}(_mic[12])?")
_NO_TEXT = "no transcript; a.txt holds that of a.wav"


class Utterance(NamedTuple):
    """A recording, or the ``span`` of one from a start to an end in seconds.

    ``id`` is unique for its speaker; ``text`` is empty if untranscribed. A span may lie in one
    ``channel``, counted from 0.
    """

    id: str
    speaker: str
    path: Path
    text: str
    span: tuple[float, float] | None = None
    channel: int | None = None

    def read(self) -> Tensor:
        """The samples, as float32 ``(N,)`` at 16 kHz."""
        if self.span:
            return read_span(self.path, *self.span, self.channel)
        return read_audio(self.path)


class Candidate(NamedTuple):
    """An utterance as the corpus lists it, before its audio and its text are checked.

    Attributes:
        row: What the corpus's lists say of it.
        defect: Why it cannot be used, if the lists show that.
        kaldi_folder: The one that lists it, if any.
        is_unconfirmed: The corpus itself does not vouch for its text, so the row has none.
    """

    utterance: Utterance
    row: Row
    defect: str = ""
    kaldi_folder: Path | None = None
    is_unconfirmed: bool = False


class Inventory(NamedTuple):
    """A corpus's folder or table, as an absolute path, the files below it, and what they list."""

    root: Path
    files: list[Path]
    candidates: list[Candidate]


def read_corpus(
    folder: str | Path, transcribed: bool = True, keep_untranscribed: bool = False
) -> list[Utterance]:
    """List the recordings anywhere below a folder, or those of one table, in a fixed order.

    The layouts are those of ``docs/corpora.md``, and test parts are read like any other. A
    recording that cannot be used is named in the log and left out. With ``transcribed=False``
    every text is empty. With ``keep_untranscribed``, a recording that has no usable text is listed
    with an empty one.
    """
    candidates = take_inventory(folder, transcribed).candidates
    return check_candidates(folder, candidates, transcribed, keep_untranscribed)[0]


def take_inventory(folder: str | Path, transcribed: bool) -> Inventory:
    """Find what a folder or a table lists, or what lies beside one recording."""
    root = Path(os.path.abspath(folder))  # noqa: PTH100  (which leaves links as they are)
    if not root.exists():
        raise VlbrError(f"{folder}: no such folder")
    if root.is_file() and root.suffix.lower() not in TABLE_SUFFIXES and is_audio(root):
        return Inventory(root, [], list(_in_folder(root.parent, [root], transcribed)))
    if root.is_file():
        return Inventory(root, [], list(_in_table(root, transcribed)))
    files = list(walk(root, without_outputs=True))
    return Inventory(root, files, list(_in_folder(root, files, transcribed)))


def check_candidates(
    folder: str | Path,
    candidates: Iterable[Candidate],
    transcribed: bool,
    keep_untranscribed: bool,
    is_english: bool = True,
) -> tuple[list[Utterance], list[str]]:
    """The usable utterances, and a cause for each that is skipped. See `read_corpus`.

    Unless the texts are known to be plain English, only the aligner can tell which it can read.
    """
    needs_text = transcribed and not keep_untranscribed
    utterances: dict[tuple[str, str], Utterance] = {}
    causes, paths_by_defect = [], defaultdict(list)
    check = cache(check_audio)  # one recording can hold many utterances
    for utterance, row, defect, _, is_unconfirmed in candidates:
        if defect or (needs_text and not row.source):
            paths_by_defect[defect or _NO_TEXT].append(utterance.path)
            if not is_unconfirmed:
                causes.append(f"{utterance.path}: {defect or _NO_TEXT}")
            continue
        try:
            check(utterance.path)
            has_text = transcribed and row.source
            text = (
                _speakable(utterance, row.source, keep_untranscribed, is_english)
                if has_text
                else ""
            )
        except VlbrError as error:
            log.warning("skipped %s", error)
            causes.append(str(error))
            continue
        utterance = utterance._replace(text=text)
        first = utterances.setdefault((utterance.speaker, utterance.id), utterance)
        if first._replace(text=text) != utterance:
            cause = f"{utterance.path}: has the same name as {first.path}"
            log.warning("skipped %s", cause)
            if first.path.with_suffix(utterance.path.suffix) != utterance.path or utterance.span:
                causes.append(cause)  # since it is not just a copy in another format
    for defect, paths in paths_by_defect.items():
        log.warning("skipped %s: %s", some_of(paths), defect)
    if not utterances:
        wanted = "recordings with transcripts (a.wav beside a.txt)" if needs_text else "recordings"
        raise VlbrError(f"{folder}: holds no usable {wanted}")
    return list(utterances.values()), causes


def _in_table(table: Path, transcribed: bool) -> Iterator[Candidate]:
    rows = defaultdict(list)
    for row in read_table(table, needs_text=transcribed):
        path = named_path(table, row.name)
        if locate(table, row.name):
            rows[path].append(row)
        elif not row.name.startswith("#"):
            yield _missing(path, table)
    for path, own_rows in rows.items():
        yield from _in_recording(path, own_rows, table.parent)


def _in_folder(root: Path, files: list[Path], transcribed: bool) -> Iterator[Candidate]:
    listed = set()
    for folder in (path.parent for path in files if path.name == "wav.scp"):
        for candidate in _in_kaldi_folder(folder, root):
            listed.add(candidate.utterance.path.resolve())
            yield candidate
    listings = Listings(files, transcribed)
    for path in _recordings([path for path in files if not listed or path.resolve() not in listed]):
        for candidate in _in_recording(path, listings.rows(path), root):
            yield candidate._replace(is_unconfirmed=path in listings.unconfirmed)
    if transcribed:
        yield from (_missing(path, listing) for path, listing in listings.missing.items())


def _in_recording(path: Path, rows: Sequence[Row], root: Path) -> Iterator[Candidate]:
    """A part of a recording is named by the millisecond at which it starts."""
    seconds = recording_seconds(path) if any(row.span for row in rows) else math.inf
    for row in rows:
        if not row.span or (len(rows) == 1 and is_whole_recording(row.span, seconds)):
            yield Candidate(_utterance(path.stem, path, row, root), row)
        else:
            utterance = _utterance(f"{path.stem}-{1000 * row.span[0]:08.0f}", path, row, root)
            utterance = utterance._replace(span=row.span, channel=row.channel)
            yield Candidate(utterance, row, span_defect(row.span, seconds))


def _in_kaldi_folder(folder: Path, root: Path) -> Iterator[Candidate]:
    for row, (path, span, channel) in read_kaldi(folder):
        defect = ""
        if not path:
            defect = "has a text, and no line in wav.scp or segments"
        elif span and span[0] >= span[1]:
            defect = f"the segment {row.name} does not end after its start"
        utterance = _utterance(row.name, path or folder / row.name, row, root)
        yield Candidate(utterance._replace(span=span, channel=channel), row, defect, folder)


def _missing(path: Path, listing: Path) -> Candidate:
    utterance = Utterance(stem_of(path.name), "", path, "")
    return Candidate(utterance, Row(path.name, "", "", ""), f"no such file, but {listing} lists it")


def _utterance(name: str, path: Path, row: Row, root: Path) -> Utterance:
    # Both names become names of files.
    name, speaker = (re.sub(r"[/\\]|^\.", "-", text) for text in (name, row.speaker))
    speaker = unicodedata.normalize("NFC", speaker or _speaker(path, root))
    return Utterance(name, speaker, path, " ".join(without_marks(row.text).split()))


def _recordings(files: list[Path]) -> list[Path]:
    """The recordings among some files. What else lies beside them is named in the log."""
    present = set(files)
    verdicts = {
        path: is_audio(path)
        for path in files
        if path.suffix.lower() not in _COMPANIONS and not _is_second_copy(path, present)
    }
    recordings = [path for path, verdict in verdicts.items() if verdict]
    folders = {path.parent for path in recordings}
    others = (path for path, verdict in verdicts.items() if not verdict and path.suffix)
    warn_passed_over((path for path in others if path.parent in folders), "not audio")
    return recordings


def _is_second_copy(path: Path, files: set[Path]) -> bool:
    """ARCTIC's ``orig/`` repeats ``wav/`` with a laryngograph, and VCTK has a second microphone."""
    if path.parent.name == "orig" and (path.parent.parent / "wav").is_dir():
        return True
    is_second_microphone = _VCTK.fullmatch(path.stem) and path.stem.endswith("_mic2")
    return bool(is_second_microphone) and path.with_stem(f"{path.stem[:-1]}1") in files


def _speakable(utterance: Utterance, source: str, is_optional: bool, is_english: bool) -> str:
    try:
        if not (words(utterance.text) if is_english else any(map(str.isalnum, utterance.text))):
            raise VlbrError("the transcript holds no words")
    except VlbrError as error:
        if not is_optional:
            raise VlbrError(f"{utterance.path}: {source}: {error}") from None
        if utterance.text:
            log.warning("%s: %s; using %s without it", source, error, utterance.path.name)
        return ""
    return utterance.text


def _speaker(path: Path, root: Path) -> str:
    if librivox := re.fullmatch(r"(\d+)(-\d+-\d{4}|_\d+_\d{6}_\d{6})", path.stem):
        return librivox[1]  # in LibriSpeech or LibriTTS
    if (vctk := _VCTK.fullmatch(path.stem)) and vctk[1] == path.parent.name:
        return vctk[1]
    if an4 := re.fullmatch(r"c?[ae]n\d+-([fm][a-z]{2,3}\d?)-b", path.stem):
        return an4[1]
    folder = path.parent
    if folder.name.lower() in ("wav", "wavs", "flac", "audio", "audios", "clips"):
        folder = folder.parent
    if arctic := re.fullmatch(r"cmu_\w\w_(\w+)_arctic", folder.name):
        return arctic[1]
    return "-".join(folder.relative_to(root).parts) if root in folder.parents else folder.name
