import subprocess
import sys

import pytest
import soundfile

from vlbr_torch import Codec
from vlbr_torch.cli.main import main

TEXT = "I have met *Peterson* once."


def test_the_stream_decodes_to_the_speech(tmp_path):
    stream, direct, decoded = (str(tmp_path / name) for name in ("a.vlbr", "a.wav", "b.wav"))
    assert main(["speak", TEXT, stream]) == main(["speak", TEXT, direct]) == 0
    assert main(["decode", stream, decoded]) == 0
    (speech, rate), (again, _) = soundfile.read(direct), soundfile.read(decoded)
    assert rate == 16_000 and 1 < len(speech) / rate < 4 and abs(speech).max() > 0.05
    assert abs(speech - again).max() < 1e-3


def test_text_comes_from_a_pipe_and_speech_goes_to_one():
    command = [sys.executable, "-m", "vlbr_torch", "speak", "-", "-"]
    done = subprocess.run(command, input=TEXT.encode("utf-16"), capture_output=True, check=True)
    assert done.stdout[:4] == b"RIFF"
    assert len(done.stdout) == 44 + 2 * Codec.load("slt").compose(TEXT).samples


def test_the_hearer_stresses_an_unmarked_sentence(tmp_path):
    plain, stressed = tmp_path / "plain.vlbr", tmp_path / "stressed.vlbr"
    text = "It was an extraordinary journey."
    assert (
        main(["speak", text, str(plain)]) == main(["speak", text, str(stressed), "--hearer"]) == 0
    )
    slt = Codec.load("slt")
    assert slt.unpack(stressed.read_bytes()).samples > slt.unpack(plain.read_bytes()).samples


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["** ?"], "no words"), (["你好"], "English"), ([TEXT, "--strength", "nan"], "strength")],
)
def test_bad_input_gets_one_line_and_no_file(tmp_path, capsys, arguments, cause):
    assert main(["speak", arguments[0], str(tmp_path / "a.wav"), *arguments[1:]]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(tmp_path.iterdir())


def test_nothing_is_overwritten_without_force(tmp_path):
    (target := tmp_path / "a.vlbr").write_text("mine")
    assert main(["speak", TEXT, str(target)]) == 1 and target.read_text() == "mine"
    assert main(["speak", TEXT, str(target), "--force"]) == 0 and target.read_bytes() != b"mine"
    assert (tmp_path / "a.kept-1.vlbr").read_text() == "mine"


def test_an_exported_voice_replaces_only_an_exported_one(tmp_path):
    (target := tmp_path / "a.htsvoice").write_text("[GLOBAL]\nCOMMENT:\n")
    for flags in ([], ["--no-gv"]):
        assert main(["export", "slt", str(target), "--force", *flags]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.htsvoice", "a.kept-1.htsvoice"]
