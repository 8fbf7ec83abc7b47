"""Checks that a user's label files fit their recordings, and a question file the labels."""

import logging
import re
from collections.abc import Iterable, Mapping
from difflib import SequenceMatcher
from itertools import islice
from pathlib import Path

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import VlbrError, naming, some_of
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.hts_labels import LabelFile, read_labels
from vlbr_torch.phonetics.phones import ENGLISH, PAUSE, PhoneSet
from vlbr_torch.phonetics.questions import answer, read_questions
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.hmm.syllables import speaker_counts
from vlbr_torch.training.run import Run

log = logging.getLogger(__name__)

#: Seconds by which labels may outlast the recording, and by which they may end before its speech.
_MAX_OVERRUN, _MAX_SHORTFALL = 0.1, 0.3
#: The share of their phones that labels and transcript must have in common, in order.
_MIN_SHARED_PHONES = 0.6
#: The share of a file's questions that must be true of some labels and false of others.
_MIN_USEFUL_QUESTIONS = 0.1
_LABELS_AT_ONCE = 4096
#: The separators that the questions of the built-in factors rely on.
_STANDARD_LABEL = re.compile(r"[^^]+\^[^-]+-[^+]+\+[^=]+=[^@]+@[^/]+/A:[^/]+/B:[^/]+/C:.*")


def speaker_folders(run: Run, label_folders: Mapping[str, str] | None) -> dict[str, Path]:
    """The option ``label_folders``, each of whose keys must be a speaker of the corpus."""
    folders = {str(speaker): Path(folder) for speaker, folder in (label_folders or {}).items()}
    if not folders:
        return {}
    speakers = speaker_counts(run, "train", "adapt", "valid", "test").keys()
    for speaker in sorted(folders.keys() - speakers):
        raise VlbrError(
            f"label_folders.{speaker}: the corpus has no such speaker, only "
            + some_of(sorted(speakers))
        )
    return folders


def check_label_files_exist(run: Run, folders: Mapping[str, Path]) -> None:
    """Each training recording of these speakers needs its labels."""
    utterances = run.corpus.listed("train") if folders else []
    paths = [label_path(folders, one) for one in utterances if one.text and one.speaker in folders]
    if missing := [path for path in paths if not path.is_file()]:
        raise VlbrError(
            f"label_folders: no such file: {some_of(missing)}; "
            "leave out a recording that has no labels with data.exclude"
        )


def label_path(folders: Mapping[str, Path], utterance: Utterance) -> Path:
    """Where the label file of an utterance by one of these speakers is."""
    return folders[utterance.speaker] / f"{utterance.id}.lab"


def read_fitting_labels(
    path: Path, alignment: Alignment, phone_set: PhoneSet = ENGLISH
) -> LabelFile:
    """Read timed full-context labels, which must be of the recording that has this alignment."""
    labels = read_labels(path, phone_set)
    with naming(path):
        if not labels.ends or not all("/B:" in label for label in labels.labels):
            raise VlbrError("training needs full-context labels with times")
        _check_length(labels, alignment)
        _check_phones(labels, alignment)
    return labels


def check_standard_format(path: Path, labels: LabelFile) -> None:
    """Refuse labels in which the built-in factors would not find their fields."""
    if not all(map(_STANDARD_LABEL.fullmatch, labels.labels)):
        raise VlbrError(
            f"{path}: context.factors needs labels that begin a^b-c+d=e@f_g/A:; for another "
            "format, give context.factors=[] and a context.question_file"
        )


def check_questions(path: str, labels: Iterable[str]) -> None:
    """Refuse a question file that hardly tells the labels apart, and name what is never true."""
    questions = read_questions(path)
    never_true, never_false = set(questions), set(questions)
    remaining = iter(labels)
    while chunk := list(islice(remaining, _LABELS_AT_ONCE)):
        undecided = list(never_true | never_false)
        for question, answers in zip(undecided, answer(undecided, chunk).T, strict=True):
            if answers.any():
                never_true.discard(question)
            if not answers.all():
                never_false.discard(question)
    useful = len(questions) - len(never_true | never_false)
    if useful < _MIN_USEFUL_QUESTIONS * len(questions):
        raise VlbrError(
            f"{path}: only {useful} of its {len(questions)} questions tell any labels apart; "
            "its patterns are for labels of another format or phone set"
        )
    if names := [question.name for question in questions if question in never_true]:
        log.warning("%s: %d questions are true of no label: %s", path, len(names), some_of(names))


def _check_length(labels: LabelFile, alignment: Alignment) -> None:
    frame_seconds = alignment.hop / SAMPLE_RATE
    labelled = sum(labels.durations(alignment.hop)) * frame_seconds
    recorded = alignment.frames * frame_seconds
    last_pause = alignment.durations[-1] * frame_seconds if alignment.phones[-1] == PAUSE else 0
    if not recorded - last_pause - _MAX_SHORTFALL <= labelled <= recorded + _MAX_OVERRUN:
        raise VlbrError(
            f"the labels last {labelled:.2f} s, but the recording {recorded:.2f} s; "
            "they must be its own, with times that count 100 ns"
        )


def _check_phones(labels: LabelFile, alignment: Alignment) -> None:
    labelled = [phone for phone in labels.phones if phone != PAUSE]
    transcribed = [phone for phone in alignment.phones if phone != PAUSE]
    shared = SequenceMatcher(None, labelled, transcribed, autojunk=False).ratio()
    if shared < _MIN_SHARED_PHONES:
        raise VlbrError(
            f"the labels share only {shared:.0%} of their phones with the recording's transcript, "
            "so they are another utterance's"
        )
