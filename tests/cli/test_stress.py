import re

import pytest

from vlbr_torch.cli.main import main


@pytest.mark.parametrize(
    "arguments, pattern",
    [
        (
            ["The 2 magnificent cats, then."],
            r"the\(0\) two\(\d\) magnificent\([12]\) cats\(\d\), .*",
        ),
        (["这里有黑色的玫瑰。"], r"这里\(\d\) 有\(\d\) 黑色的\(\d\) 玫瑰\(\d\)\."),
        (["--ideal", "a cat"], r"a\([01]\.\d\) cat\([01]\.\d\)"),
    ],
)
def test_prints_each_word_with_its_stress(arguments, pattern, capsys):
    assert main(["stress", *arguments]) == 0
    assert re.fullmatch(pattern + "\n", capsys.readouterr().out)


@pytest.mark.parametrize("arguments", [[""], ["..."], ["привет"], ["cat", "--model", "nowhere"]])
def test_bad_input_gets_one_line(arguments, capsys):
    assert main(["stress", *arguments]) == 1
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.count("\n") == 1
