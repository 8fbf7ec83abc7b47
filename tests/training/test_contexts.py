"""From a folder of two speakers to a table of context sets."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile

from vlbr_torch.cli.main import main
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.metrics import whisper
from vlbr_torch.io.storage import load_model
from vlbr_torch.training.main import open_run

TEXT = "And you always want to see it in the superlative degree."
TRAIN = Path(__file__).parents[2] / "train.py"
RATES = {"ann": (20000, 20400), "bob": (15600, 15800, 16000, 16200, 16400)}
QUICK = [
    "experiment=contexts",
    "data.root=speech",
    "data.test_share=0.4",
    "features.order=12",
    "features.bands=3",
    "align.flat_start=3",
    "align.mixtures=[1]",
    "monophones.iterations=1",
    "average.min_phones=2",
    "average.iterations=1",
    "synthesizer.iterations=1",
    "trainer.enable_progress_bar=false",
]
RUNS = ["runs/contexts-baseline", "runs/contexts-proposed"]


@pytest.fixture(scope="module")
def project(tmp_path_factory, speech):
    project = tmp_path_factory.mktemp("contexts")
    for speaker, rates in RATES.items():
        (project / "speech" / speaker).mkdir(parents=True)
        for rate in rates:
            soundfile.write(project / f"speech/{speaker}/{rate}.wav", speech.numpy(), rate)
            (project / f"speech/{speaker}/{rate}.txt").write_text(TEXT)
    sweep = [sys.executable, TRAIN, "-m", *QUICK, "context=baseline,proposed"]
    subprocess.run(sweep, check=True, cwd=project, timeout=600)
    return project


@pytest.fixture(autouse=True)
def in_project(project, monkeypatch):
    monkeypatch.chdir(project)


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_sweep_aligns_once_and_adapts_to_the_speaker_with_most_speech():
    first, second = map(Path, RUNS)
    assert (first / "curves/flat-start").exists() and not (second / "curves/flat-start").exists()
    assert (first / "alignments.jsonl").read_bytes() == (second / "alignments.jsonl").read_bytes()
    assert load_model(second / "model").parts["hsmm"].config["speaker"] == "bob"


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("speaker=bdl", "nothing by bdl to train on, only by ann, bob"),
        ("data.test_share=0", "nothing by bob is in the test split"),
        ("synthesizer.splits=[adapt]", "nothing by bob is in adapt"),
        ("synthesizer.map_prior=0", "priors"),
        ("features.bands=0", "needs aperiodicity"),
        ("+label_folders.bob=nowhere", r"no such file: nowhere/\d+.lab"),
    ],
)
def test_a_mistake_stops_the_run_before_any_audio_is_analysed(tmp_path, override, cause):
    places = [f"output={tmp_path}/run", f"cache={tmp_path}/cache"]
    with pytest.raises(VlbrError, match=cause):
        open_run([*QUICK[:2], *places, "context=conventional", override]).execute()
    assert not list(tmp_path.glob("cache/features-*"))


def test_voices_and_a_whole_codec_share_one_table(
    project, tmp_path, tiny_model, capsys, monkeypatch
):
    codec = tmp_path / "=neural"
    codec.mkdir()
    (codec / "model").symlink_to(tiny_model)
    (codec / "config.json").write_text(json.dumps({"name": "neural", "seed": 7}))
    manifest = Path(RUNS[0], "test.jsonl").read_text()
    (codec / "test.jsonl").write_text(manifest.replace("../..", str(project)))
    monkeypatch.setattr(whisper, "load_whisper", lambda _: lambda *_: TEXT.replace("see", "be"))
    monkeypatch.chdir(tmp_path)
    runs = [str(project / run) for run in RUNS]
    assert main(["compare", *runs, "=neural", "--csv", "table.csv", "--asr", "any"]) == 0

    baseline, proposed, neural = read_rows(tmp_path / "table.csv")
    assert [row["context"] for row in (baseline, proposed, neural)] == ["baseline", "proposed", ""]
    assert (neural["run"], neural["seed"], baseline["seed"]) == ("'=neural", "7", "0")
    # Six bits for each of 16 syllables, in four seconds.
    assert float(proposed["bits_per_second_difference"]) == pytest.approx(24, abs=1)
    assert float(proposed["f0_cents"]) < 300 and float(neural["estoi_difference_high"]) < 0
    assert float(baseline["word_error_percent"]) == pytest.approx(100 / 11, abs=0.01)
    assert "| contexts-proposed − contexts-baseline |" in capsys.readouterr().out
    assert (tmp_path / "table.png").read_bytes().startswith(b"\x89PNG")

    recording = str(project / "speech/ann/20000.wav")
    assert main(["compare", "=neural", "--csv", "table.csv", "--set", recording, "--force"]) == 0
    assert len(read_rows(tmp_path / "table.csv")) == 1 and not list(tmp_path.glob("*kept*"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["runs/sweeps"], "runs/sweeps: not a finished run"),
        ([RUNS[0], RUNS[0]], "is named twice"),
        ([RUNS[0], "--set", "speech"], "can say only its test split"),
        ([RUNS[0], "--csv", "speech/bob/16000.txt"], "already exists"),
        ([RUNS[0], "--plot", "a.gif"], "name a .png"),
    ],
)
def test_what_cannot_be_compared_is_refused_in_one_line(capsys, arguments, cause):
    assert main(["compare", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
