"""Label files that are not their recording's, and question files for other labels."""

import pytest
from nnmnkwii.util import example_question_file

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.full_context import full_context_labels
from vlbr_torch.phonetics.hts_labels import LabelFile, write_labels
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.text import words
from vlbr_torch.training.hmm.hsmm.label_checks import (
    check_questions,
    check_standard_format,
    read_fitting_labels,
)

SCRIPT = Script.from_words(words("A cold wind blew through the open window"))
LABELS = full_context_labels(SCRIPT)
#: In 10 ms, with a second of silence at the end.
DURATIONS = (*[8] * (len(LABELS) - 1), 100)
ALIGNMENT = Alignment(160, SCRIPT.phones, DURATIONS)


def read(tmp_path, labels, durations, hop=160):
    write_labels(tmp_path / "a.lab", LabelFile.from_durations(labels, durations, hop))
    return read_fitting_labels(tmp_path / "a.lab", ALIGNMENT)


def test_labels_need_not_cover_the_silence_at_the_end(tmp_path):
    assert read(tmp_path, LABELS[:-1], DURATIONS[:-1]).phones == SCRIPT.phones[:-1]


@pytest.mark.parametrize("hop", [80, 176, 480])
def test_labels_of_another_length_are_refused(tmp_path, hop):
    with pytest.raises(VlbrError, match=r"a\.lab: the labels last .* s, but the recording"):
        read(tmp_path, LABELS, DURATIONS, hop)


def test_another_utterances_labels_of_the_same_length_are_refused(tmp_path):
    other = full_context_labels(Script.from_words(words("She sells fresh fish at the market")))
    durations = [8] * (len(other) - 1)
    with pytest.raises(VlbrError, match=r"a\.lab: .* another utterance's"):
        read(tmp_path, other, [*durations, sum(DURATIONS) - sum(durations)])


def test_factors_need_the_standard_separators(tmp_path):
    check_standard_format(tmp_path, LabelFile(tuple(LABELS)))
    with pytest.raises(VlbrError, match=r"context\.factors needs"):
        check_standard_format(tmp_path, LabelFile((LABELS[3].replace("^", "~"),)))


def test_questions_that_are_never_true_are_counted(tmp_path, caplog):
    check_questions(example_question_file(), LABELS)
    (tmp_path / "q.hed").write_text('QS "k" {*-k+*}\nQS "zh" {*-zh+*}\n')
    check_questions(str(tmp_path / "q.hed"), LABELS)
    assert "q.hed: 1 questions are true of no label: zh" in caplog.text


def test_questions_that_tell_no_labels_apart_are_refused(tmp_path):
    (tmp_path / "q.hed").write_text('QS "k" {*-K+*}\nQS "any" {*}\n')
    with pytest.raises(VlbrError, match=r"q\.hed: only 0 of its 2 questions"):
        check_questions(str(tmp_path / "q.hed"), LABELS)
