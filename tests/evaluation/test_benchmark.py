"""The shipped lists, the sets built from them, and the command that remakes the README's table."""

import json
import shutil

import numpy as np
import pytest
import soundfile
import torch

from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation import runner
from vlbr_torch.evaluation.benchmark import __main__ as benchmark
from vlbr_torch.evaluation.benchmark.sets import SOURCES, build_set, read_list
from vlbr_torch.evaluation.benchmark.table import EVERYDAY, render_tables
from vlbr_torch.evaluation.metrics import whisper
from vlbr_torch.evaluation.metrics.distances import Interval
from vlbr_torch.evaluation.scorer import read_set

CHAPTER = "LibriSpeech/test-clean/61/70968/61-70968"


@pytest.fixture
def corpora(tmp_path, speech):
    """The first file of each list, laid out as its publisher does, with other sound and text."""
    root, piece = tmp_path / "corpora", speech[8000:20000]
    for name in (
        f"{CHAPTER}-0000.flac",
        "cv-corpus-13.0-delta/en/clips/common_voice_en_37238108.mp3",
        "cv-corpus-6.1/de/clips/common_voice_de_18415389.mp3",
        "speechocean762/WAVE/SPEAKER0024/000240010.WAV",
        "speechocean762/WAVE/SPEAKER0003/000030012.WAV",
        "MRT/clips/F1_b1_w2_orig.wav",
    ):
        write_wav(root / name, piece)
    write_wav(root / "ESC-10/002 - Rain/5-181766-A.ogg", speech[30000:35000])
    turns = [[("no", 0, 900)], [("a", 1820, 2000), ("call", 2000, 4250)], [("no", 4300, 5000)]]
    keys = ("Word", "BeginTime", "EndTime")
    log = [{"words": [dict(zip(keys, word, strict=True)) for word in turn]} for turn in turns]
    for name, text in {
        f"{CHAPTER}.trans.txt": "61-70968-0000 A BOOK\n61-70968-0001 NO\n",
        "cv-corpus-13.0-delta/en/validated.tsv": (
            'client_id\tpath\tsentence\n7\tcommon_voice_en_37238108.mp3\t"A" clip.\n'
        ),
        "cv-corpus-6.1/de/validated.tsv": "path\tsentence\ncommon_voice_de_18415389.mp3\tGrüße\n",
        "speechocean762/test/text": "000030012\tA CHILD\n000240010\tAN ADULT\n",
        "SpokenWOZ/text_5700_train_dev/data.json": json.dumps({"SNG0072": {"log": log}}),
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, "utf-8")
    clock = np.arange(40000) / 80000  # a tenth of the time in seconds
    (root / "SpokenWOZ/audio_5700_train_dev").mkdir()
    call = root / "SpokenWOZ/audio_5700_train_dev/SNG0072.wav"
    soundfile.write(call, np.stack([-clock, clock], 1), 8000)
    return root


def build(name, corpora, entries=None):
    (row,) = read_set(build_set(name, entries or read_list(name)[:1], corpora, corpora.parent))
    return read_audio(row[0]), row[1]


def test_the_lists_hold_the_sets_that_the_manual_counts():
    counts = [len({entry["id"] for entry in read_list(name)}) for name in SOURCES]
    assert counts == [60, 80, 80, 80, 50, 40, 40, 200]


def test_each_set_takes_its_text_from_its_corpus_and_says_if_that_has_changed(corpora, caplog):
    texts = [build(name, corpora)[1] for name in SOURCES]
    assert texts == ["A BOOK", '"A" clip.', "AN ADULT", "A CHILD", "a call", "A BOOK", "Grüße", "-"]
    assert caplog.text.count("not the one we measured with") == 7
    caplog.clear()
    (corpora / f"{CHAPTER}.trans.txt").write_text("61-70968-0000 123456789\n")
    build("unseen", corpora, [{"id": "61-70968-0000", "text_crc32": "cbf43926"}])
    assert not caplog.text


def test_a_turn_is_cut_from_its_own_channel_with_a_margin(corpora):
    turn, _ = build("calls", corpora)
    assert len(turn) == (4350 - 1720) * 16
    assert 10 * turn[16000] == pytest.approx(2.72, abs=0.005)


@pytest.mark.parametrize("peak", [0.2, 1.0])
def test_noise_is_looped_ten_decibels_down_and_never_clips(corpora, peak):
    clean = peak * torch.arange(12000).sin()
    write_wav(corpora / f"{CHAPTER}-0000.flac", clean, force=True)
    mixed, _ = build("noisy", corpora)
    kept = clean * (mixed @ clean) / (clean @ clean)
    noise = mixed - kept
    assert 20 * (kept.norm() / noise.norm()).log10() == pytest.approx(10, abs=0.1)
    assert torch.cosine_similarity(noise[:5000], noise[5000:10000], 0) > 0.99
    assert mixed.abs().max() < 0.991


def test_a_missing_file_is_named_and_no_table_is_left(corpora):
    with pytest.raises(VlbrError, match=r"672-122797-0000\.flac: no such file"):
        build("unseen", corpora, read_list("unseen")[:2])
    assert not (corpora.parent / "unseen.tsv").exists()


def test_the_everyday_figure_is_the_plain_mean_of_five_sets():
    def sets(*errors):
        return {
            name: {"word_error_percent": Interval(x, x - 1, x + 1), "bytes": 50 * x, "seconds": 20}
            for name, x in zip(("unseen", *EVERYDAY), errors, strict=True)
        }

    before, after = sets(1, 2, 2, 2, 2, 7), sets(10, 10, 20, 30, 40, 10)
    lines = render_tables(
        {"original": before, "400": after, "codec2-700C": after}, {"codec2-700C": 700}
    ).splitlines()
    assert lines[2:5] == [
        "| The originals |  | 3.0 % | 1.0 % |",
        "| vlbr-torch, `--bitrate 400` | 400 | 22.0 % | 10.0 % |",
        "| Codec 2 700C | 700 | 22.0 % | 10.0 % |",
    ]
    assert lines[8].startswith("| The originals | 1.0 [0.0, 2.0] | 2.0 [1.0, 3.0] |")


@pytest.mark.skipif(not (shutil.which("c2enc") and shutil.which("sox")), reason="needs Codec 2")
def test_a_run_goes_on_where_it_stopped_and_a_new_model_is_scored_again(
    corpora, tmp_path, tiny_model, second_model, monkeypatch, capsys
):
    calls = []

    def recogniser(waveform, words):
        calls.append(words)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return "a book" if len(calls) == 1 else "a cook"

    def run(model, *sets):
        flags = ["--asr", "x", "--model", model, "--bitrates", 900, "--first", 1, "--sets", *sets]
        benchmark.main([str(word) for word in (tmp_path / "out", *flags)])
        return len(calls)

    monkeypatch.setattr(whisper, "load_whisper", lambda name: recogniser)
    with pytest.raises(SystemExit):
        run(tiny_model, "unseen", "--corpora", corpora)
    table = tmp_path / "out" / "sets" / "unseen.tsv"
    assert run(tiny_model, table) == 5
    printed = capsys.readouterr().out
    assert printed == (tmp_path / "out" / "tables.md").read_text()
    errors = [line.split("|")[2].strip() for line in printed.splitlines()[2:6]]
    assert errors == ["0.0", "50.0", "50.0", "50.0"]
    assert run(tiny_model, table) == 5
    assert run(second_model, table) == 6
    write_wav(table.parent / "unseen" / "61-70968-0000.flac", torch.ones(8000) / 9, force=True)
    assert run(second_model, table) == 10

    monkeypatch.setattr(runner, "code_digest", lambda: "another release")
    (tmp_path / "out" / "tables.md").write_text("My notes")
    assert run(second_model, table) == 14
    assert [path.read_text() for path in (tmp_path / "out").rglob("*.kept-*")] == ["My notes"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "give --corpora"),
        (["--sets", "mine.tsv"], "a set is named one of"),
        (["--sets", "calls", "a/calls.tsv"], "given twice"),
        (["--sets", "calls.tsv", "--corpora", "."], "leave out --corpora"),
        (["--sets", "calls.tsv"], "calls.tsv: no such file"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match=cause):
        benchmark.main(["out", *words])
    assert not list(tmp_path.iterdir())
