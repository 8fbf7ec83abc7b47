"""The recordings of a set, each under a name of its own, with what is said in them."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from torch import Tensor

from vlbr_torch.audio.files import read_blocks, write_blocks
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.scorer import read_set, write_set
from vlbr_torch.io.folders import walk
from vlbr_torch.io.outputs import recorded_outputs
from vlbr_torch.io.tables import TABLE_SUFFIXES, read_table
from vlbr_torch.io.text import read_text
from vlbr_torch.training.data.corpora import Utterance, read_corpus

#: The files in which people keep transcripts, whether or not `read_corpus` knows their layout.
_TEXT_SUFFIXES = {*TABLE_SUFFIXES, ".lab", ".textgrid", ".srt", ".vtt", ".stm", ".trn"} - {".json"}
#: So many bytes of such a file show whether it is about the recordings.
_OPENING = 1 << 16


class Recording(NamedTuple):
    """An original. ``name`` is unique in its set, and names the files made from it.

    If it is only a part of the file at ``path``, ``segment`` says which.
    """

    name: str
    path: Path
    text: str
    segment: Utterance | None = None

    @property
    def is_transcribed(self) -> bool:
        """Whether it has a text. A table may put a dash for none."""
        return any(map(str.isalnum, self.text))

    def blocks(self) -> Iterator[Tensor]:
        """Its samples, as consecutive float32 ``(N,)`` blocks at 16 kHz."""
        return iter([self.segment.read()]) if self.segment else read_blocks(self.path)


def find_recordings(source: str | Path, transcribed: bool = False) -> list[Recording]:
    """The recordings of a table, with their texts, or of a folder, or the one file.

    With ``transcribed``, the texts that lie with the recordings are read too.
    """
    source = Path(source)
    if source.is_dir():
        return _read_folder(source, transcribed)
    is_table = source.suffix.lower() in TABLE_SUFFIXES
    if is_table and any(row.span for row in read_table(source)):
        return as_recordings(read_corpus(source, keep_untranscribed=True))
    rows = read_set(source) if is_table else [(source, "")]
    if transcribed and not any(text for _, text in rows):
        rows = [(path, _text_beside(path)) for path, _ in rows]
    return _with_unique_names([Recording(path.stem, path, text) for path, text in rows])


def as_recordings(utterances: Sequence[Utterance]) -> list[Recording]:
    """A corpus's utterances, in order. One that is only a part of its file is named by its id."""
    uses = Counter(utterance.path for utterance in utterances)
    recordings = []
    for utterance in utterances:
        if utterance.span or uses[utterance.path] > 1:
            recordings.append(Recording(utterance.id, utterance.path, utterance.text, utterance))
        else:
            recordings.append(Recording(utterance.path.stem, utterance.path, utterance.text))
    return _with_unique_names(recordings)


def check_not_replaced(path: Path, folders: Sequence[Path]) -> None:
    """Refuse an input that lies in one of the folders that results are about to be written to."""
    places = {path.parent.resolve(), path.resolve().parent}
    if places & {folder.resolve() for folder in folders}:
        raise VlbrError(f"{path}: the results would replace it; name another output folder")


@contextmanager
def scorer_listing(recordings: Sequence[Recording]) -> Iterator[Path]:
    """Give a temporary list of the originals, for `run_scorer`.

    A scorer finds the decoded speech by the original's file name. So a segment, or a recording
    that has been renamed, is listed as a copy under its name in the set.
    """
    with TemporaryDirectory() as temporary:
        rows = []
        for recording in recordings:
            path = recording.path
            if recording.segment or recording.name != path.stem:
                path = Path(temporary, f"{recording.name}.wav")
                write_blocks(path, recording.blocks())
            rows.append((path, recording.text))
        write_set(Path(temporary, "set.tsv"), rows)
        yield Path(temporary, "set.tsv")


def _read_folder(folder: Path, transcribed: bool) -> list[Recording]:
    # A report in a subfolder is never listed. This is for one that was written into the folder.
    root = Path(os.path.abspath(folder))  # noqa: PTH100  (as `read_corpus` spells its paths)
    decoded = {path for path in recorded_outputs(root) if path.parent == root / "decoded"}
    corpus = read_corpus(folder, transcribed, keep_untranscribed=True)
    utterances = [utterance for utterance in corpus if utterance.path not in decoded]
    if not utterances:
        raise VlbrError(f"{folder}: holds a report, and no recordings of its own")

    recordings = as_recordings(utterances)
    if transcribed and not any(recording.text for recording in recordings):
        _refuse_unread_texts(root, recordings)
    return recordings


def _text_beside(recording: Path) -> str:
    path = recording.with_suffix(".txt")
    return " ".join(read_text(path).split()) if path.is_file() else ""


def _refuse_unread_texts(folder: Path, recordings: Sequence[Recording]) -> None:
    """A set without texts is scored against what is heard in it. One with texts never may be."""
    stems = {recording.path.stem for recording in recordings}
    names = {recording.name for recording in recordings}
    for path in walk(folder, without_outputs=True):
        if path.suffix.lower() not in _TEXT_SUFFIXES and path.name != "text":
            continue
        with path.open("rb") as file:
            # Without its zero bytes, a name in UTF-16 reads as one in UTF-8 does.
            opening = file.read(_OPENING).replace(b"\0", b"").decode(errors="ignore")
        is_companion = path.stem in stems or Path(path.stem).stem in stems
        is_list = any(_is_row(line, stems | names) for line in opening.splitlines())
        if is_list or (is_companion and opening.strip()):
            raise VlbrError(
                f"{path}: seems to hold transcripts, which could not be read; give as the set a "
                "table with the columns `file` and `text`"
            )


def _is_row(line: str, names: set[str]) -> bool:
    """Whether a line names a recording, first or by its file, and also holds words."""
    cells = [cell for cell in re.split(r"""[\s,;|"'(){}\ufeff]+""", line) if cell]
    others = [
        cell
        for index, cell in enumerate(cells)
        if not (Path(cell).stem in names and (index == 0 or Path(cell).suffix))
    ]
    return len(others) < len(cells) and any(cell.rstrip(".!?").isalpha() for cell in others)


def _with_unique_names(recordings: Sequence[Recording]) -> list[Recording]:
    """Put their folders before the names that are alike, as when two speakers read one text."""
    counts = Counter(recording.name.casefold() for recording in recordings)
    common = os.path.commonpath([recording.path.absolute().parent for recording in recordings])
    named: dict[str, Recording] = {}
    for recording in recordings:
        name = recording.name
        if counts[name.casefold()] > 1:
            name = "-".join([*recording.path.absolute().parent.relative_to(common).parts, name])
        if other := named.get(name.casefold()):
            raise VlbrError(
                f"{other.path} and {recording.path}: would share the name {name}; leave one out"
            )
        named[name.casefold()] = recording._replace(name=name)
    return list(named.values())
