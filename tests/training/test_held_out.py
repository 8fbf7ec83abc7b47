"""What a run leaves out of a corpus, and how much it may skip."""

import numpy as np
import pytest
import soundfile

from tests.training.test_corpora import make
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.errors import VlbrError
from vlbr_torch.training.data.corpora import read_corpus, take_inventory
from vlbr_torch.training.data.corpus import Corpus, DataSettings
from vlbr_torch.training.data.held_out import without_test_speech

CLIPS = "client_id\tpath\tsentence\n"


def lay_out(root, recordings, lists=None):
    return make(root, dict.fromkeys(recordings.split()) | (lists or {}))


def kept(root):
    candidates = without_test_speech(take_inventory(root, transcribed=False))
    return sorted(candidate.utterance.id for candidate in candidates)


def trained_on(root, **settings):
    settings = DataSettings(str(root), [""], workers=0, **settings)
    corpus = Corpus(settings, root / ".cache", Analyzer(160, 24, "mcep"), "")
    return [utterance.id for utterance in corpus.utterances("train")]


@pytest.mark.parametrize(
    ("recordings", "lists", "part"),
    [
        ("mine/a.wav LibriTTS/test-other/1/b.wav", {}, "LibriTTS/test-other"),
        ("TRAIN/DR1/F0/a.WAV TEST/DR1/F1/b.WAV", {}, "TEST"),
        ("mine/a.wav timit/test/dr2/f1/b.wav", {}, "timit/test"),
        ("clean_trainset_wav/a.wav clean_testset_wav/b.wav", {}, "clean_testset_wav"),
        ("wav/an4_clstk/a.wav wav/an4test_clstk/b.wav", {}, "wav/an4test_clstk"),
        ("a.wav b.wav", {"train/wav.scp": "a a.wav", "test/wav.scp": "b b.wav"}, "test"),
        (
            "a.wav b.wav",
            {"train_all/wav.scp": "a a.wav\nb b.wav", "eval92/wav.scp": "b b.wav"},
            "eval92",
        ),
        (
            "clips/a.mp3 clips/b.mp3",
            {"validated.tsv": CLIPS + "x\ta.mp3\tSo\ny\tb.mp3\tNo", "test.tsv": CLIPS + "y\tb.mp3"},
            "test.tsv",
        ),
        (
            "a.wav b.wav",
            {"validation_list.txt": "a.wav", "testing_list.txt": "b.wav"},
            "testing_list.txt",
        ),
    ],
)
def test_a_test_part_is_left_out_unless_it_is_named(tmp_path, caplog, recordings, lists, part):
    assert kept(lay_out(tmp_path, recordings, lists)) == ["a"]
    assert f"left out 1 recordings, which {tmp_path / part} sets aside" in caplog.text
    assert kept(tmp_path / part) == ["b"]
    assert {each.id for each in read_corpus(tmp_path, transcribed=False)} == {"a", "b"}


def test_a_column_may_say_which_rows_are_for_testing(tmp_path):
    table = "file,text,Split\na.wav,test,train\nb.wav,No,Test"
    lay_out(tmp_path, "a.wav b.wav", {"metadata.csv": table})
    assert kept(tmp_path) == kept(tmp_path / "metadata.csv") == ["a"]


def test_lists_that_repeat_the_test_part(tmp_path):
    lists = {"all.csv": "a.wav,So\nb.wav,No", "train.csv": "a.wav,So", "test.csv": "b.wav,No"}
    lay_out(tmp_path / "table", "a.wav b.wav", lists | {"mine.csv": "b.wav,No"})
    assert (kept(tmp_path / "table/all.csv"), kept(tmp_path / "table/mine.csv")) == (["a"], ["b"])
    lists = {"etc/x_train.fileids": "ann/a", "etc/x_test.transcription": "NO (b)"}
    assert kept(lay_out(tmp_path / "sphinx", "wav/ann/a.wav wav/bob/b.wav", lists)) == ["a"]


@pytest.mark.parametrize(
    ("recordings", "lists"),
    [
        ("ann/a.wav test/b.wav", {}),
        ("train/a.wav test-pilot/b.wav", {}),
        ("train/a.wav contest/b.wav", {}),
        ("train.wav test.wav", {"train.txt": "train", "test.txt": "test.wav"}),
        ("a.wav b.wav", {"test.csv": "file,text\nb.wav,No"}),
    ],
)
def test_what_is_merely_called_test_is_kept(tmp_path, caplog, recordings, lists):
    assert len(kept(lay_out(tmp_path, recordings, lists))) == 2 and not caplog.text


def test_the_benchmarks_speakers_are_left_out_wherever_they_lie(tmp_path, caplog):
    rows = "x\tcommon_voice_en_37238108.mp3\tSo\nx\tsame.mp3\tSo\ny\tother.mp3\tSo"
    clips = "clips/common_voice_en_37238108.mp3 clips/same.mp3 clips/other.mp3"
    lay_out(tmp_path / "en", clips, {"validated.tsv": CLIPS + rows})
    lay_out(tmp_path, "de/common_voice_de_18415389.mp3 de/unknown.mp3 SNG0072.wav")
    lay_out(tmp_path, "books/61-1-0001.flac books/62-1-0001.flac set/672-1-0001.flac")
    lay_out(tmp_path, "SPEAKER0003/000039999.WAV numbered/000030012.wav")
    assert kept(tmp_path) == ["000030012", "62-1-0001", "other", "unknown"]
    assert "left out 7 recordings" in caplog.text
    assert kept(tmp_path / "set") == ["672-1-0001"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("test-clean/a", "test-clean: is a test part"), ("arctic_a0451", "451 to 500.*test split")],
)
def test_a_corpus_of_test_speech_alone_is_refused_as_such(tmp_path, name, cause):
    with pytest.raises(VlbrError, match=cause):
        trained_on(lay_out(tmp_path, f"{name}.wav", {f"{name}.txt": "Yes"}))


@pytest.mark.parametrize("fault", ["junk", "missing", "no text", "no words", "not a number"])
def test_a_run_skips_a_quarter_of_its_corpus_and_no_more(tmp_path, fault):
    def add(name, fault=""):
        samples = np.full(800, np.nan if fault == "not a number" else 0.0)
        if fault == "junk":
            (tmp_path / f"{name}.wav").write_text("RIFF")
        elif fault != "missing":
            soundfile.write(tmp_path / f"{name}.wav", samples, 16000, "FLOAT")
        if fault != "no text":
            with (tmp_path / "metadata.csv").open("a") as table:
                table.write(f"{name}.wav,{'<unk>' if fault == 'no words' else 'Yes'}\n")

    for number in range(9):
        add(f"good{number}")
    for number in range(3):
        add(f"bad{number}", fault)
    assert len(trained_on(tmp_path)) == 9
    add("bad3", fault)
    with pytest.raises(VlbrError, match=r"4 of 13 recordings cannot be used.*bad\d"):
        trained_on(tmp_path)
    assert len(trained_on(tmp_path, exclude=["bad*"])) == 9


def test_unconfirmed_clips_and_unread_prompts_are_not_counted_as_skipped(tmp_path):
    other = CLIPS + "".join(f"x\t{name}.mp3\tSo\n" for name in "bcd")
    prompts = "".join(f'( unread{number} "So" )\n' for number in range(5))
    lists = {"train.tsv": CLIPS + "x\ta.mp3\tSo", "other.tsv": other, "etc/txt.done.data": prompts}
    assert trained_on(
        lay_out(tmp_path, "clips/a.mp3 clips/b.mp3 clips/c.mp3 clips/d.mp3", lists)
    ) == ["a"]
