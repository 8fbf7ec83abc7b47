import json
import shlex
import shutil
import sys

import pytest
import soundfile
import torch

from vlbr_torch import Codec
from vlbr_torch.audio.pitch import track_pitch
from vlbr_torch.evaluation import conditions
from vlbr_torch.evaluation.metrics.estoi import estoi
from vlbr_torch.evaluation.spool import spool
from vlbr_torch.evaluation.transmission import load_systems

#: Reports the streams' bytes, and in place of word error the samples that were decoded.
SCORER = """
import json, pathlib, sys, wave
(stream,), (sound,) = (pathlib.Path(sys.argv[at]).iterdir() for at in (4, 2))
samples = wave.open(str(sound)).getnframes()
print(json.dumps({"bits_per_s": 2 * stream.stat().st_size, "wer": samples}))
"""


def send(codec, waveform, condition):
    with spool([waveform]) as original:
        stream, blocks = load_systems(codec, [condition])[0].transmit(original, "a")
        return stream, torch.cat(list(blocks))


@pytest.fixture
def recording(tmp_path, speech):
    soundfile.write(tmp_path / "a.wav", speech.numpy(), 16000)
    return tmp_path / "a.wav"


def test_each_condition_gets_a_row_and_the_rates_a_picture(tmp_path, recording, capsys):
    (tmp_path / "set.tsv").write_text("a.wav\twords\n")
    scorer = shlex.join([sys.executable, "-c", SCORER])
    names = ["200", "default", "live", "no-detail", "phones-only"]
    flags = ["--scorer", scorer, "--plot", str(tmp_path / "curve.png")]
    conditions.main([str(tmp_path / "set.tsv"), str(tmp_path / "out"), *names, *flags])
    rows = capsys.readouterr().out.splitlines()[2:]
    assert [row.split()[1] for row in rows] == names
    scores = [json.loads((tmp_path / "out" / name / "scores.json").read_text()) for name in names]
    assert {each["wer"] for each in scores} == {64000}
    low, default, live, no_detail, phones = (each["bits_per_s"] for each in scores)
    assert phones < no_detail < low <= 200 < default <= 400 < live <= 500
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def run(tmp_path, speech, tiny_model, monkeypatch):
    """The command, on two speakers' ``1.wav``, with a scorer that prints a Python expression."""
    monkeypatch.chdir(tmp_path)
    for speaker, samples in (("ann", 4000), ("bob", 6000)):
        (tmp_path / speaker).mkdir()
        soundfile.write(f"{speaker}/1.wav", speech[8000:][:samples].numpy(), 16000)
    (tmp_path / "set.tsv").write_text("ann/1.wav\tone\nbob/1.wav\ttwo\n")

    def run(figures, *words):
        scorer = shlex.join(
            [sys.executable, "-Sc", f"import json,sys; print(json.dumps({figures}))"]
        )
        conditions.main(["set.tsv", "out", "--model", str(tiny_model), "--scorer", scorer, *words])

    return run


def test_recordings_of_one_name_reach_the_scorer_apart(run, tmp_path):
    run("{'rows': open(sys.argv[1]).read().splitlines()}", "900")
    rows = json.loads((tmp_path / "out/900/scores.json").read_text())["rows"]
    assert [row.rpartition("/")[2] for row in rows] == ["ann-1.wav\tone", "bob-1.wav\ttwo"]
    lengths = [soundfile.info(f"out/900/wav/{name}-1.wav").frames for name in ("ann", "bob")]
    assert lengths == [4000, 6000]


def test_a_plot_needs_word_error_and_a_misspelt_condition_stops_all_work(run, tmp_path):
    with pytest.raises(SystemExit, match="no condition is named 'lvie'"):
        run("{}", "900", "lvie")
    assert not (tmp_path / "out").exists()
    with pytest.raises(SystemExit, match="gave no `wer`"):
        run("{'mos': 4}", "900", "--plot", "curve.png")
    assert (tmp_path / "out/900/scores.json").exists() and not (tmp_path / "curve.png").exists()


def test_a_plot_draws_no_stale_score_and_replaces_only_a_plot(run, tmp_path, caplog):
    (tmp_path / "curve.png").write_bytes(b"a photograph")
    run("{'wer': 9}", "900", "--plot", "curve.png")
    (tmp_path / "set.tsv").write_text("ann/1.wav\tone\n")
    run("{'wer': 9}", "800", "--plot", "curve.png")
    assert "900/scores.json: is of another set" in caplog.text
    assert [path.read_bytes() for path in tmp_path.glob("*.kept-*")] == [b"a photograph"]


def test_lost_packets_are_sent_and_not_heard(speech):
    codec = Codec.load("general")
    (sent, whole), (again, holed) = (send(codec, speech, name) for name in ("live", "loss50"))
    assert sent == again
    # Of 13 packets, 0, 1, 4, 9, 10 and 12 are lost. Concealment fades towards the middle of a gap.
    assert len(holed) == 10 * 5120
    lost, spoken = (x[at * 5120 :][2000:3100] for x, at in ((holed, 2), (whole, 4)))
    assert lost.square().sum() < 0.1 * spoken.square().sum()


@pytest.mark.skipif(not (shutil.which("c2enc") and shutil.which("sox")), reason="needs Codec 2")
def test_codec2_sends_six_bytes_every_40_ms_at_1200(speech):
    sent, heard = send(Codec.load("general"), speech, "codec2-1200")
    assert (len(sent), len(heard)) == (600, 64000)


@pytest.mark.skipif(not shutil.which("sox"), reason="needs sox")
def test_the_degraded_inputs_are_what_they_are_called(speech):
    codec, names = Codec.load("general"), ("clipped", "higher", "whispered")
    found = [send(codec, speech, f"{name}-uncoded") for name in names]
    (sent, clipped), (_, higher), (_, whispered) = found
    assert sent == b""
    beyond = speech.abs() > speech.abs().max() * 10 ** (-12 / 20)
    assert ((clipped.abs() > 0.999) == beyond).float().mean() > 0.999
    before, raised, gone = (track_pitch(x, 160) for x in (speech, higher, whispered))
    ratio = raised[raised > 0].median() / before[before > 0].median()
    assert ratio == pytest.approx(2 ** (5 / 12), rel=0.05)
    assert (gone / before - 1).abs().lt(0.05).sum() < 0.05 * before.gt(0).sum()
    assert estoi(speech, whispered) > 0.5
    assert 150 < len(send(codec, speech, "whispered")[0]) <= 200
