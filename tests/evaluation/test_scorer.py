import shlex
import sys

import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.scorer import read_set, run_scorer, write_set


def python(tmp_path, source):
    script = tmp_path / "my scorer.py"
    script.write_text(source)
    return shlex.join([sys.executable, str(script)])


def test_a_set_round_trips(tmp_path):
    audio = tmp_path / "né 1.wav"
    audio.touch()
    write_set(tmp_path / "lists" / "set.tsv", [(audio, "two\tlines\nof text"), (audio, "")])
    assert read_set(tmp_path / "lists" / "set.tsv") == [(audio, "two lines of text"), (audio, "")]
    with pytest.raises(VlbrError, match="tab or a line break"):
        write_set(tmp_path / "other.tsv", [(tmp_path / "a\tb.wav", "")])


def test_a_missing_recording_is_named_with_its_line(tmp_path):
    (tmp_path / "a.wav").touch()
    (tmp_path / "set.tsv").write_bytes("a.wav\tone\r\n\r\nb.wav two\r\n".encode("utf-16"))
    with pytest.raises(VlbrError, match=r"set\.tsv, line 3: no file 'b\.wav two'"):
        read_set(tmp_path / "set.tsv")


def test_a_set_from_a_spreadsheet_reads_as_the_plain_one(tmp_path):
    (tmp_path / "a.wav").touch()
    (tmp_path / "set.tsv").write_text('# Exported\n"a.wav" \t"She said ""no""."\t\n\t\t\n')
    assert read_set(tmp_path / "set.tsv") == [(tmp_path / "a.wav", 'She said "no".')]
    (tmp_path / "set.tsv").write_text("a.wav\tone\tchecked\n")
    with pytest.raises(VlbrError, match="line 1: more than two columns"):
        read_set(tmp_path / "set.tsv")


def test_the_files_go_before_the_options(tmp_path):
    source = (
        "import json, sys; print('{loading}'); print(json.dumps({'a': sys.argv[1:]}, indent=1))"
    )
    result = run_scorer(python(tmp_path, source) + " --only wer", "set.tsv", "$wav", "bits")
    assert result == {"a": ["set.tsv", "$wav", "--streams", "bits", "--only", "wer"]}


@pytest.mark.parametrize(
    ("source", "cause"),
    [("raise SystemExit('no model')", "status 1: no model"), ("print(3)", "JSON")],
)
def test_a_failed_scorer_is_one_line(tmp_path, source, cause):
    with pytest.raises(VlbrError, match=cause):
        run_scorer(python(tmp_path, source), "set.tsv", "wav")


@pytest.mark.parametrize("command", ["", "'unclosed", "./no-such-scorer"])
def test_a_command_that_cannot_start_is_one_line(command):
    with pytest.raises(VlbrError, match=r"^scorer"):
        run_scorer(command, "set.tsv", "wav")
