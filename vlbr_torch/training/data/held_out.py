"""What no run learns from unless it is named: a corpus's test part, and the benchmark's speech."""

import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Container
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.tables import TABLE_SUFFIXES, has_audio_suffix, read_splits, read_table
from vlbr_torch.io.times import Span, overlap
from vlbr_torch.training.data.corpora import Candidate, Inventory, Utterance
from vlbr_torch.training.data.kaldi import filled_lines
from vlbr_torch.training.data.listings import SHEETS, named_path

log = logging.getLogger(__name__)

#: Those of LibriSpeech, LibriTTS and AN4, whatever lies beside them.
_RELEASED = re.compile(r"test[-_](clean|other)|an4test_clstk")
_TEST_WORD = re.compile(r"(?<![a-z])(test(ing)?|eval(uation)?)(?=set|data|[^a-z]|$)")
_PLAIN_TEST = re.compile(rf"{_TEST_WORD.pattern}([-_ ]?(set|data|list|\d+))*")
_TRAINING = re.compile(r"(train(ing)?|dev|val|valid|validated|validation)(set|data|[^a-z].*)?")
_SPHINX_LISTS = (".transcription", ".fileids")

#: For each recording, its spans that are test speech, each with the list that says so.
_Listed = defaultdict[Path, list[tuple[Span | None, Path]]]


def without_test_speech(inventory: Inventory, wanted: Container[Utterance] = ()) -> list[Candidate]:
    """The candidates that may be trained on, and those ``wanted`` as the run's own test split.

    The log says what is left out.
    """
    root, candidates = inventory.root, inventory.candidates
    if is_test_part(root):
        return candidates
    is_wanted = [candidate.utterance in wanted for candidate in candidates]
    parts = [
        None if keep else part for keep, part in zip(is_wanted, _test_parts(inventory), strict=True)
    ]
    if candidates and all(parts):
        if root.is_file() or (root / "wav.scp").is_file():  # a list of just those names them
            return candidates
        raise VlbrError(
            f"{parts[0]}: is a test part, and {root} holds nothing else; "
            "to train on it all the same, give it as data.root or in data.corpora"
        )
    pairs = zip(candidates, parts, strict=True)
    left_out = {_audio_of(candidate.utterance): part for candidate, part in pairs if part}
    for part, count in Counter(left_out.values()).items():
        log.warning("left out %d recordings, which %s sets aside for testing", count, part)
    kept = [candidate for candidate, part in zip(candidates, parts, strict=True) if not part]
    return kept if any(map(is_test_part, root.parents)) else _without_benchmark(root, kept, wanted)


def is_test_part(path: Path) -> bool:
    """Whether a folder or a list is a corpus's test part.

    A speaker or a take may be called ``test`` too. So it takes the name or the layout of a
    released corpus, or a training part beside it.
    """
    name = _bare_name(path)
    if _RELEASED.fullmatch(name):
        return True
    if not _TEST_WORD.search(name):
        return False
    siblings = {_bare_name(sibling) for sibling in path.parent.glob("*")}
    if any(_TEST_WORD.sub(word, name) in siblings for word in ("train", "training")):
        return True
    is_kaldi = (path / "wav.scp").is_file()
    if any(map(_TRAINING.fullmatch, siblings)):
        return is_kaldi or bool(_PLAIN_TEST.fullmatch(name))
    is_timit = any(path.glob("[Dd][Rr][1-8]"))
    is_common_voice = path.suffix == ".tsv" and "clips" in siblings
    return name == "test" and (is_kaldi or is_timit or is_common_voice)


def _bare_name(path: Path) -> str:
    is_list = path.suffix.lower() in (*TABLE_SUFFIXES, *_SPHINX_LISTS)
    return (path.stem if is_list else path.name).lower()


def _test_parts(inventory: Inventory) -> list[Path | None]:
    """For each candidate, the folder or the list that makes it test speech."""
    root, files, candidates = inventory
    top = root.parent if root.is_file() else root

    @cache
    def part_around(folder: Path) -> Path | None:
        if top not in folder.parents:
            return None
        return part_around(folder.parent) or (folder if is_test_part(folder) else None)

    # Common Voice's validated.tsv, like Kaldi's data/all, repeats what the test part lists.
    listed, listed_ids = _in_test_lists(sorted(top.iterdir()) if root.is_file() else files)
    _add_split_columns(listed, [root] if root.is_file() else files)

    def list_of(utterance: Utterance) -> Path | None:
        parts = listed.get(utterance.path, ())
        return next((part for span, part in parts if overlap(span, utterance.span)), None)

    in_kaldi = {
        _audio_of(candidate.utterance): part
        for candidate in candidates
        if candidate.kaldi_folder and (part := part_around(candidate.kaldi_folder))
    }
    return [
        part_around(utterance.path.parent)
        or list_of(utterance)
        or listed_ids.get(utterance.id)
        or (in_kaldi.get(_audio_of(utterance)) if in_kaldi else None)
        for utterance, *_ in candidates
    ]


def _audio_of(utterance: Utterance) -> tuple[object, ...]:
    return os.path.realpath(utterance.path), utterance.span, utterance.channel


def _in_test_lists(files: list[Path]) -> tuple[_Listed, dict[str, Path]]:
    """The list of each recording that a test list names: by path, and for Sphinx by id."""
    by_path: _Listed = defaultdict(list)
    by_id = {}
    named_test = [path for path in files if _TEST_WORD.search(path.name.lower())]
    recordings = {path.with_suffix("") for path in named_test if has_audio_suffix(path.name)}
    for path in named_test:
        suffix = path.suffix.lower()
        if path.with_suffix("") in recordings:  # test.txt is then the transcript of test.wav
            continue
        if suffix in _SPHINX_LISTS and is_test_part(path):
            for line, _ in filled_lines(path):
                by_id[re.split(r"[/(]", line.rstrip(")"))[-1]] = path
        elif suffix in TABLE_SUFFIXES and is_test_part(path):
            for row in read_table(path, needs_text=False):
                by_path[named_path(path, row.name)].append((row.span, path))
    return by_path, by_id


def _add_split_columns(listed: _Listed, files: list[Path]) -> None:
    """Add the rows which say that they are for testing."""
    for table in (path for path in files if path.suffix.lower() in SHEETS):
        with suppress(VlbrError):  # which the inventory has reported
            for row in read_splits(table):
                if _PLAIN_TEST.fullmatch(row.text.lower()) or _RELEASED.fullmatch(row.text):
                    listed[named_path(table, row.name)].append((row.span, table))


def _without_benchmark(
    root: Path, candidates: list[Candidate], wanted: Container[Utterance]
) -> list[Candidate]:
    """Leave out the benchmark's speech, unless that is all that the corpus was made to hold."""
    ids, id_speakers = _benchmark()
    # A speaker who is known only by a folder may be a whole language of Common Voice.
    row_speakers = {row.speaker for utterance, row, *_ in candidates if utterance.id in ids} - {""}
    is_other = [
        utterance.id not in ids
        and row.speaker not in row_speakers
        and _speaker_in_path(utterance.path) not in id_speakers
        for utterance, row, *_ in candidates
    ]
    if not any(is_other):
        return candidates
    pairs = zip(candidates, is_other, strict=True)
    kept = [candidate for candidate, keep in pairs if keep or candidate.utterance in wanted]
    if len(kept) < len(candidates):
        count = len(candidates) - len(kept)
        log.warning(
            "left out %d recordings of %s: the benchmark tests on their speakers", count, root
        )
    return kept


@cache
def _benchmark() -> tuple[set[str], set[str]]:
    """The ids in the benchmark's lists, and the speakers that those ids tell.

    The lists are read as data, since training may not import evaluation.
    """
    ids, speakers = set(), set()
    for listing in (resources.files("vlbr_torch") / "evaluation/benchmark/lists").iterdir():
        lines = [line for line in listing.read_text("utf-8").splitlines() if line[:1] != "#"]
        for name in (line.partition("\t")[0] for line in lines[1:]):
            if name.isdigit():  # speechocean762's, which anybody's numbered files might have
                speakers.add(_speaker_in_path(Path(f"SPEAKER{name[1:5]}", name)))
            elif speaker := _speaker_in_path(Path(name)):
                speakers.add(speaker)
            else:  # Common Voice's, or SpokenWOZ's with a turn's number after the call's name
                ids |= {name, re.sub(r"-\d\d$", "", name)}
    return ids, speakers


def _speaker_in_path(path: Path) -> str:
    """The corpus and the speaker, where a release's names tell them."""
    if match := re.fullmatch(r"(\d+)(-\d+-\d{4}|_\d+_\d{6}_\d{6})", path.stem):
        return f"LibriSpeech {match[1]}"
    if re.fullmatch(r"\d{9}", path.stem) and path.parent.name == f"SPEAKER{path.stem[1:5]}":
        return f"speechocean762 {path.parent.name}"
    if match := re.fullmatch(r"([FM]\d)_b\d+_w\d_orig", path.stem):
        return f"rhyme test {match[1]}"
    return ""
