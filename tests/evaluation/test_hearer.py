import lzma
import random
import re

import numpy as np
import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.papers.hearer import Scores, main
from vlbr_torch.training.main import open_run
from vlbr_torch.training.prosody.hearer import read_labelled, split_speakers


def corpus(seed):
    """A corpus in which the rare noun is heavy, the common one medial and the rest light."""
    rng, lines = random.Random(seed), []
    for number in range(60):
        noun = rng.choices(["cat\t1", "bat\t2"], [4, 1])[0]
        lines += [f"<file>\t{number % 4}_1_{number}.txt", "The\t0", noun, "is\t0", ".\tNA"]
    return "\n".join(lines)


def test_scores_of_the_papers_table_5():
    counts = np.array([[1487, 686, 56], [659, 2311, 235], [445, 806, 705]])
    levels, predicted = np.divmod(np.repeat(np.arange(9), counts.ravel()), 3)
    scores = Scores.of(predicted, levels)
    assert (round(scores.accuracy, 1), round(scores.serious, 2)) == (60.9, 6.78)


def test_training_and_both_experiments_on_a_toy_corpus(tmp_path, capsys):
    for folder in ("prominence", "mandarin"):
        (tmp_path / folder).mkdir()
    for seed, name in enumerate(["dev", "train_100_may2019"]):
        (tmp_path / f"prominence/{name}.txt.xz").write_bytes(lzma.compress(corpus(seed).encode()))
    text, table = tmp_path / "mandarin/segmented.txt", tmp_path / "table.txt"
    text.write_text("合肥/ns 工业/n 大学/n 。/w\n这里 有 红色 的 玫瑰\n" * 10, "utf-8")
    table.write_text("b k 0.8")
    places = [f"data.root='{tmp_path}'", f"output='{tmp_path}/run'", f"cache='{tmp_path}/cache'"]
    model = str(open_run(["experiment=hearer", "hearer.common_words=50", *places]).execute())

    main(
        [
            "english",
            "--model",
            model,
            "--prominence",
            f"{tmp_path}/prominence",
            "--confusions",
            str(table),
        ]
    )
    printed = capsys.readouterr().out
    assert re.findall(r"^  (\d)  \S+  ", printed, re.MULTILINE) == list("12345")
    assert re.search(r"majority class +66\.7", printed)
    assert re.search(r"with added features +100\.0", printed)
    main(["mandarin", "--model", model, "--text", str(text)])
    assert re.search(r"合\(0\.0\) 肥\(0\.0\)", capsys.readouterr().out)


def test_a_tagger_learns_from_context_what_no_look_up_can_and_follows_the_labels(tmp_path, capsys):
    def sentences(heavy):
        """A "cat" is heavy two words after "one", and light two after "the"."""
        pair = f"<file> 0\nOne 0\nbig 0\ncat {heavy}\n<file> 1\nThe 0\nbig 0\ncat 0\n"
        return lzma.compress(3 * pair.encode())

    (folder := tmp_path / "prominence").mkdir()
    (folder / "train_100_may2019.txt.xz").write_bytes(sentences(1))
    (folder / "dev.txt.xz").write_bytes(sentences(2))
    places = [f"data.root='{tmp_path}'", f"output='{tmp_path}/run'", f"cache='{tmp_path}/cache'"]
    model = str(open_run(["experiment=tagger", "tagger.epochs=30", *places]).execute())
    files = ["--prominence", str(folder), "--test", str(folder / "dev.txt.xz")]
    main(["english", "--model", model, *files])
    printed = capsys.readouterr().out
    assert re.search(r"per-word majority +83\.3", printed)
    assert re.search(r"vlbr stress +100\.0", printed)


def test_no_speaker_is_on_both_sides(tmp_path):
    (tmp_path / "labels.txt").write_text(corpus(0))
    train, test = split_speakers(read_labelled(tmp_path / "labels.txt"))
    assert [{each.speaker for each in side} for side in (train, test)] == [{"0", "2"}, {"1", "3"}]
    assert train[0].units[::3] == ["the", "."]


@pytest.mark.parametrize(
    "name, text, problem",
    [("a.txt", "<file> a\ncat 7", "line 2"), ("a.txt", "", "no labelled"), ("a.xz", "x", "a.xz")],
)
def test_bad_labels_name_the_file(tmp_path, name, text, problem):
    (tmp_path / name).write_text(text)
    with pytest.raises(VlbrError, match=problem):
        read_labelled(tmp_path / name)
