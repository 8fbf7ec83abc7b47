"""Label files, question files and TextGrids."""

import random
import re

import pytest
from nnmnkwii.frontend.merlin import pattern_matching_binary
from nnmnkwii.io import hts
from nnmnkwii.util import example_label_file, example_question_file

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.contexts import FACTORS, ContextSet
from vlbr_torch.phonetics.hts_labels import LabelFile, read_labels, write_labels
from vlbr_torch.phonetics.phones import INDEX
from vlbr_torch.phonetics.questions import Question, answer, read_questions, write_questions
from vlbr_torch.phonetics.textgrid import write_textgrid

LABELS = "0 500000 x^x-pau+ow=x@x_x\n500000 1249999 x^pau-ow+x=x@1_1\n"
QUESTIONS = 'QS "C-Nasal" {*-m+*,*-n+*}\nQS LL-ow { "ow^*" }\n'


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "file").write_bytes(text.encode(encoding))
    return tmp_path / "file"


def test_labels_read_as_nnmnkwii_reads_them_and_states_merge_into_phones(tmp_path):
    peer = hts.load(example_label_file(phone_level=True))
    labels = read_labels(example_label_file(phone_level=True))
    assert labels == LabelFile(tuple(peer.contexts), tuple(peer.end_times))
    assert read_labels(example_label_file()) == labels
    write_labels(tmp_path / "out.lab", labels)
    assert hts.load(tmp_path / "out.lab").start_times == peer.start_times
    assert read_labels(tmp_path / "out.lab") == labels


@pytest.mark.parametrize(
    "after", [" -310.5", "\t12", " -3.1e+02 SILENCE", " -310.5 pau -310.5 café", " word"]
)
def test_htk_scores_and_words_after_a_label_are_passed_over(tmp_path, after):
    labels = read_labels(saved(tmp_path, f"0 1000000 pau{after}\n1000000 1500000 k[2] -3.5 k\n"))
    assert labels == LabelFile(("pau", "k"), (1000000, 1500000))


def test_boundaries_are_rounded_so_that_no_frame_is_lost():
    labels = LabelFile(("k",) * 5, (70000, 140000, 210000, 280000, 350000))
    assert labels.durations(80) == [1, 2, 1, 2, 1]
    assert LabelFile.from_durations(["k", "ae"], [3, 0], 160).durations(80) == [6, 0]


def test_answers_are_nnmnkwiis(tmp_path):
    labels = read_labels(example_label_file(phone_level=True)).labels
    questions = read_questions(example_question_file())
    write_questions(tmp_path / "out.hed", questions)
    assert read_questions(tmp_path / "out.hed") == questions
    peer, _ = hts.load_question_set(example_question_file())
    expected = [pattern_matching_binary(peer, label)[0].tolist() for label in labels]
    assert answer(questions, labels).tolist() == expected


def test_nnmnkwii_answers_the_written_questions_of_every_factor_alike(tmp_path):
    labels = read_labels(example_label_file(phone_level=True)).labels
    labels = [f"{label}/K:{n % 8}_3/L:2_{n % 7}" for n, label in enumerate(labels)]
    questions = ContextSet.from_factors("all", list(FACTORS)).questions
    write_questions(tmp_path / "out.hed", questions)
    peer, _ = hts.load_question_set(tmp_path / "out.hed")
    expected = [pattern_matching_binary(peer, label)[0].tolist() for label in labels]
    assert answer(questions, labels).tolist() == expected


def test_an_hhed_script_serves_as_a_question_file(tmp_path, caplog):
    script = 'RO 100 "stats"\nTR 0\nQS "a" {(*-m+*,*\\|n/*)}\nTB 0 s2_ {*.state[2]}\n'
    assert read_questions(saved(tmp_path, script)) == [Question("a", ("*-m+*", "*|n/*"))]
    assert "line 1, 2, 4: not used" in caplog.text


def test_htk_labels_may_lack_ends_and_have_alternatives(tmp_path):
    labels = read_labels(saved(tmp_path, "0 pau\n5000 k\n9000 pau\n///\n0 9000 ae\n"))
    assert labels == LabelFile(("pau", "k", "pau"), (5000, 9000, 9000))
    with pytest.raises(VlbrError, match="line 3: the label ends before"):
        read_labels(saved(tmp_path, "0 pau\n5000 k\n4000 pau\n"))


def test_a_textgrid_ends_with_its_recording(tmp_path):
    write_textgrid(tmp_path / "a.TextGrid", [0, INDEX["ow"]], [10, 10], 160, samples=3100)
    ends = re.findall(r"xmax = (.*)", (tmp_path / "a.TextGrid").read_text())
    assert set(ends) == {"0.1", "0.19375"}


def test_patterns_are_globs_over_the_whole_label():
    questions = [Question("q", (pattern,)) for pattern in ("a^*", "*-?", "*[2]", "a*a*" * 30 + "b")]
    assert answer(questions, ["a^b-1", "aa^b-12[2]", "a" * 300]).int().tolist() == [
        [1, 1, 0, 0],
        [0, 0, 1, 0],
        [0, 0, 0, 0],
    ]


@pytest.mark.parametrize(("read", "text"), [(read_labels, LABELS), (read_questions, QUESTIONS)])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_files_as_people_save_them_read_alike(tmp_path, read, text, encoding):
    expected = read(saved(tmp_path, text))
    untidy = re.sub('"(.*?)"', r"“\1”", text).replace(" ", " \t").replace("\n", " \r\n\r\n  ")
    assert read(saved(tmp_path, untidy, encoding)) == expected


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_labels, "0 5 k\n0.5 0.7 ae", "line 2: expected a label"),
        (read_labels, "0 5000 k\n\n9000 9500 ae", "line 3: the label starts at 9000"),
        (read_labels, "0 5000 k\n5000 10 ae", "line 2: the label ends before"),
        (read_labels, "0 5000 k\nae", "line 2: either every label or none"),
        (read_labels, "k\nk-zz+t", "line 2: 'zz' is not a phone"),
        (read_labels, "0 99999999999999 k", "line 1: .* four hours"),
        (read_labels, "0 5 k 5 9 ae", "line 1: expected a label"),
        (read_labels, "k ae t", "line 1: expected a label"),
        (read_labels, "\n", "no labels"),
        (read_questions, 'QS "a" {*a*}\nQS "b" {*b*', "line 2: expected QS"),
        (read_questions, 'QS "a" {}', "line 1: expected QS"),
        (read_questions, 'QS "a" {*a*}\nQS "a" {*b*}', "line 2: a second question named a"),
        (read_questions, "# nothing", "no questions"),
    ],
)
def test_mistakes_are_named_with_their_line(tmp_path, read, text, cause):
    with pytest.raises(VlbrError, match=f"file.*{cause}"):
        read(saved(tmp_path, text))


@pytest.mark.parametrize(
    ("read", "write", "text"),
    [(read_labels, write_labels, LABELS), (read_questions, write_questions, QUESTIONS)],
)
def test_a_damaged_file_is_refused_or_survives_a_round_trip(tmp_path, read, write, text):
    rng, accepted = random.Random(0), 0
    for _ in range(300):
        damaged = list(text)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(damaged))
            damaged[at : at + rng.randrange(3)] = rng.choices("\n \"'{},*?[]09-+é²\0", k=2)[
                at % 3 :
            ]
        try:
            result = read(saved(tmp_path, "".join(damaged)))
        except VlbrError as error:
            assert "\n" not in str(error)
            continue
        accepted += 1
        write(tmp_path / "again", result, force=True)
        assert read(tmp_path / "again") == result
    assert 0 < accepted < 300


def test_praat_reads_a_textgrid(tmp_path):
    parselmouth = pytest.importorskip("parselmouth")
    phones = [INDEX[name] for name in ("pau", "n", "ow", "pau")]
    write_textgrid(tmp_path / "a.TextGrid", phones, [10, 5, 20, 5], 160, [('"nó"', 1, 3)])
    grid, call = parselmouth.read(str(tmp_path / "a.TextGrid")), parselmouth.praat.call
    tiers = [
        [
            (
                call(grid, "Get label of interval", t, i),
                call(grid, "Get end time of interval", t, i),
            )
            for i in range(1, call(grid, "Get number of intervals", t) + 1)
        ]
        for t in (1, 2, 3)
    ]
    assert tiers == [
        [("", 0.1), ('"nó"', 0.35), ("", 0.4)],
        [("", 0.1), ("n ow", 0.35), ("", 0.4)],
        [("pau", 0.1), ("n", 0.15), ("ow", 0.35), ("pau", 0.4)],
    ]
