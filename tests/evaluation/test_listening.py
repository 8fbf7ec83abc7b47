"""`vlbr listening`, against SciPy's tests and counts made by hand."""

import csv
import random
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from vlbr_torch.cli.main import main
from vlbr_torch.evaluation.listening.answers import Answer
from vlbr_torch.evaluation.listening.results import tabulate

#: The columns that every version of the page has saved.
HEADER = ["listener", "test", "trial", "file", "a", "b", "x", "answer", "outcome", "seconds"]


def run_of(listener, test, trials):
    """Rows for trials of (file, a, b, outcome)."""
    return [
        [listener, test, number, file, a, b, "", "", outcome, "3.0"]
        for number, (file, a, b, outcome) in enumerate(trials, 1)
    ]


def ratings(listener, **by_system):
    trials = [
        (f"take{index}", "original", system, rating)
        for system, values in by_system.items()
        for index, rating in enumerate(values)
    ]
    return run_of(listener, "dmos", trials)


def choices(listener, test, outcomes):
    sides = [("vlbr", "'@low"), ("'@low", "vlbr")]
    return run_of(listener, test, [(f"take{n}", *sides[n % 2], x) for n, x in enumerate(outcomes)])


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def save(name, rows, encoding="utf-8-sig", **dialect):
        with (tmp_path / name).open("w", encoding=encoding, newline="") as file:
            csv.writer(file, **dialect or {"quoting": csv.QUOTE_ALL}).writerows([HEADER, *rows])
        return name

    return save


@pytest.fixture
def table(tmp_path):
    def table(*words):
        assert main(["listening", *words, "--csv", "table.csv", "--force"]) == 0
        with (tmp_path / "table.csv").open(encoding="utf-8") as file:
            return {(row["test"], row["system"]): row for row in csv.DictReader(file)}

    return table


def numbers(row, *titles):
    return pytest.approx([float(row[title]) for title in titles])


def test_dmos_is_students_over_listeners(save, table):
    ours, hidden = [[2] * 6, [3, 3, 3, 3, 4, 4], [4] * 6], [[5] * 6, [5] * 6, [5, 5, 5, 5, 5, 4]]
    files = [save(f"{n}.csv", ratings(n, vlbr=ours[n], original=hidden[n])) for n in range(3)]
    means, reference = np.mean(ours, 1), np.mean(hidden, 1)
    low = stats.ttest_1samp(means, 0).confidence_interval().low
    p = stats.ttest_rel(means, reference).pvalue
    rows = table(*files)
    assert list(rows) == [("dmos", "original"), ("dmos", "vlbr")]
    titles = "answers", "listeners", "mean", "low", "high", "p"
    assert numbers(rows["dmos", "vlbr"], *titles) == [18, 3, means.mean(), max(low, 1), 5, p]
    width = np.diff(stats.ttest_1samp(reference, 0).confidence_interval())[0]
    assert numbers(rows["dmos", "original"], "low") == [reference.mean() - width / 2]
    assert rows["dmos", "original"]["p"] == ""
    assert numbers(table(*files, "--against", "vlbr")["dmos", "original"], "p") == [p]


def test_listeners_who_agree_are_no_surer_than_their_answers(save, table):
    rows = [row for name in "ab" for row in choices(name, "abx", ["right"] * 4)]
    (row,) = table(save("a.csv", rows)).values()
    assert numbers(row, "mean", "low", "high", "p") == [1, 8 / (8 + 1.959964**2), 1, 2 / 2**8]


def test_one_listener_gets_the_binomial_test_and_no_interval(save, table):
    (row,) = table(save("a.csv", choices("a", "abx", ["right"] * 9 + ["wrong"]))).values()
    assert numbers(row, "mean", "p") == [0.9, 22 / 1024] and row["low"] == row["high"] == ""


def test_a_preference_names_the_winner_first_and_counts_a_tie_half(save, table):
    rows = table(save("a.csv", choices("a", "preference", ["'@low", "'@low", "'@low", "", "vlbr"])))
    assert numbers(rows["preference", "'@low vs vlbr"], "answers", "mean", "ties") == [5, 0.7, 0.2]


def test_listeners_with_tastes_of_their_own_are_seldom_significant_by_chance():
    """Pooling the answers of such a panel finds a preference two times in five."""
    rng, p_values = random.Random(0), []
    blank = Answer(*[""] * len(Answer._fields))._replace(test="preference", a="a", b="b")
    for _ in range(100):
        tastes = [rng.random() for _ in range(6)]
        answers = [
            blank._replace(listener=str(taste), outcome="ab"[rng.random() < taste])
            for taste in tastes
            for _ in range(12)
        ]
        p_values.append(tabulate(answers, "original")[0].p)
    assert sum(p < 0.05 for p in p_values) <= 10


def test_a_repeated_row_counts_once_however_it_was_saved(save, table, tmp_path):
    ann, bob = ratings("Ann", vlbr=[2, 3]), ratings("Zoë", vlbr=[4, 4])
    resaved = [[*row[:-1], "3"] for row in ann + bob]
    files = [save("1.csv", ann), save("2.csv", ann + bob)]
    files += [save("3.csv", resaved, delimiter=";"), save("4.txt", bob, "utf-16", delimiter="\t")]
    joined = b"My test\n\n" + b"".join((tmp_path / name).read_bytes() for name in files[:2])
    (tmp_path / "5.csv").write_bytes(joined)
    assert numbers(table(*files, "5.csv")["dmos", "vlbr"], "answers", "mean") == [4, 3.25]


def test_a_spreadsheet_s_numbers_make_no_new_answer_and_an_edit_is_refused(save, table, capsys):
    files = [
        save(f"{x}.csv", run_of(x, "dmos", [(x, "original", "vlbr", 3)])) for x in ("007", "7")
    ]
    assert table(*files)["dmos", "vlbr"]["answers"] == "1"
    header = "listener,test,trial,file,a,b,outcome,report,started\n"
    rows = [f"Ann,dmos,1,take,original,vlbr,{rating},report-1,noon\n" for rating in (3, 4)]
    Path("new.csv").write_text(header + "".join(rows))
    assert main(["listening", "new.csv"]) == 1
    assert "two different outcomes" in capsys.readouterr().err


def test_a_run_that_was_begun_again_is_left_out(save, table, capsys):
    rows = table(save("a.csv", ratings("Ann", vlbr=[1, 1]) + ratings("Ann", vlbr=[4, 4, 4])))
    assert numbers(rows["dmos", "vlbr"], "answers", "mean") == [3, 4]
    assert "the 2 answers of its unfinished run" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rows", "flags", "cause"),
    [
        ([], [], "a.csv: holds no answers"),
        (ratings("a", vlbr=[3, 7]), [], "a.csv, line 3: the outcome is '7'"),
        (choices("a", "mushra", [1]), [], "line 2: the test is 'mushra'"),
        (choices("a", "preference", ["other"]), [], "line 2: the outcome is 'other'"),
        ([choices("a", "preference", ["vlbr"])[0][:7]], [], "line 2: the row lacks"),
        (ratings("a", vlbr=[3]), ["--against", "mimi"], "the rated systems are vlbr"),
        (ratings("a", vlbr=[3]), ["--csv", "a.csv", "--force"], "is the input itself"),
        (ratings("a", vlbr=[3]), ["notes.csv"], "notes.csv: not a listener's answers"),
        (ratings("a", vlbr=[3]), ["--csv", "notes.csv"], "already exists"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(save, tmp_path, capsys, rows, flags, cause):
    (tmp_path / "notes.csv").write_text("my,notes\n")
    save("a.csv", rows)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["listening", "a.csv", *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_force_replaces_only_a_table(save, table, tmp_path):
    (tmp_path / "table.csv").write_text("my,notes\n")
    for rating in (3, 4):
        table(save("a.csv", ratings("a", vlbr=[rating])))
    assert [path.read_text() for path in tmp_path.glob("*.kept-*")] == ["my,notes\n"]
