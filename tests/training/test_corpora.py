from pathlib import Path

import numpy as np
import pytest
import soundfile

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.training.data.corpora import Utterance, read_corpus
from vlbr_torch.training.data.splits import cernak_split


def make(root, files):
    """A value is a file's text, or None for a recording."""
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if text is None:
            soundfile.write(root / name, np.zeros(800), 16000)
        else:
            (root / name).write_text(text, encoding="utf-8")
    return root


def listed(folder, **options):
    return [(each.speaker, each.id, each.text) for each in read_corpus(folder, **options)]


def test_released_layouts_alone_and_together(tmp_path, caplog):
    files = {
        "LibriSpeech/dev/84/121/84-121-0000.flac": None,
        "LibriSpeech/dev/84/121/84-121.trans.txt": "84-121-0000 GO DO YOU HEAR\n",
        "cmu_us_bdl_arctic/etc/txt.done.data": '( arctic_a0001 "Say \\"no\\", Tom." )\n',
        "cmu_us_bdl_arctic/lab/arctic_a0001.lab": "#\n0.2 125 pau\n",
        "cmu_us_bdl_arctic/orig/arctic_a0001.wav": None,
        "cmu_us_bdl_arctic/wav/arctic_a0001.wav": None,
    }
    expected = [("84", "84-121-0000", "GO DO YOU HEAR"), ("bdl", "arctic_a0001", 'Say "no", Tom.')]
    assert listed(make(tmp_path, files)) == expected
    assert listed(tmp_path / "cmu_us_bdl_arctic") == expected[1:]
    assert not caplog.text


@pytest.mark.parametrize(
    "texts",
    [
        {"wavs/a 1.txt": "Well,\r\nyes\r\n"},
        {"metadata.csv": "a 1|Well, 1|Well, yes\n"},
        {"metadata.csv": 'file,text\nwavs/a 1.wav,"Well, yes"\n,\n'},
        {"metadata.csv": 'Text,Notes,File name\n"Well, yes",loud,a 1.wav\n'},
        {"metadata.csv": "a 1;Well, yes;;\n"},
        {"wavs/transcripts.tsv": "\n# mine\na 1.wav\tWell, yes\n"},
    ],
)
def test_a_plain_folder(tmp_path, texts):
    folder = make(tmp_path / "ann", {"wavs/a 1.wav": None} | texts)
    assert listed(folder) == [("ann", "a 1", "Well, yes")]


def test_unusable_recordings_are_named_and_skipped(tmp_path, caplog):
    files = {
        "good.flac": None,
        "good.wav": None,
        "good.txt": "hi",
        "junk.wav": "x",
        "junk.txt": "hi",
    }
    files |= {
        "lone.wav": None,
        "mute.wav": None,
        "mute.txt": "...",
        "han.wav": None,
        "han.txt": "好",
    }
    assert [each.path.name for each in read_corpus(make(tmp_path, files))] == ["good.flac"]
    for name in ("good", "junk", "lone", "mute", "han"):
        assert f"{name}.wav" in caplog.text


def test_untranscribed_recordings_serve_only_when_asked_for(tmp_path):
    make(tmp_path, {"ann/a.wav": None, "bob/a.wav": None})
    assert listed(tmp_path, transcribed=False) == [("ann", "a", ""), ("bob", "a", "")]
    with pytest.raises(VlbrError, match="no usable recordings with transcripts"):
        read_corpus(tmp_path)
    make(tmp_path, {"bob/a.txt": "hi"})
    assert listed(tmp_path, keep_untranscribed=True) == [("ann", "a", ""), ("bob", "a", "hi")]
    whole = read_corpus(tmp_path)[0]
    assert (len(whole.read()), len(whole._replace(span=(0.01, 0.03)).read())) == (800, 320)


@pytest.mark.parametrize(
    "files",
    [
        {"etc/txt.done.data": '( a "x" )\n( b x )\n'},
        {"text": "a one\na two\n"},
        {"metadata.csv": "b,one\na,two,loud\n"},
    ],
)
def test_a_bad_table_is_named_by_its_line(tmp_path, files):
    with pytest.raises(VlbrError, match="line 2"):
        read_corpus(make(tmp_path, {"a.wav": None} | files))


def test_the_split_of_cernak_et_al():
    names = ["arctic_a0450", "arctic_a0451", "arctic_b0500", "arctic_b0501", "84-121-0460"]
    splits = [cernak_split(Utterance(name, "bdl", Path(), "")) for name in names]
    assert splits == ["train", "test", "test", "adapt", "train"]


def test_paths_in_a_table_tell_speakers_of_one_sentence_apart(tmp_path, caplog):
    table = "file,text\nann/1.wav,one\nbob\\1.wav,won\ngone.wav,none\n"
    make(tmp_path, {"ann/1.wav": None, "bob/1.wav": None, "eve/1.wav": None, "metadata.csv": table})
    assert listed(tmp_path) == [("ann", "1", "one"), ("bob", "1", "won")]
    assert "eve/1.wav: no transcript" in caplog.text and "gone.wav: no such file" in caplog.text


def test_recordings_are_known_by_content_and_other_files_are_named(tmp_path, caplog):
    make(tmp_path, {"a.wav": None, "b.ds2": "?", "scores.csv": "a.wav,3\n"})
    (tmp_path / "a.wav").rename(tmp_path / "a.memo")
    assert listed(tmp_path, keep_untranscribed=True) == [(tmp_path.name, "a", "")]
    assert "b.ds2: not audio" in caplog.text


def test_common_voice(tmp_path, caplog):
    header = "client_id\tpath\tsentence_id\tsentence\tup_votes\n"
    rows = ['c1\ta.mp3\t9\t"Go on\t2\n', 'c2\tb.mp3\t8\tthen," he said."\t2\n']
    files = {f"en/clips/{name}.mp3": None for name in "abc"} | {
        "en/validated.tsv": header + "".join(rows),
        "en/train.tsv": header + rows[0],
        "en/invalidated.tsv": header + "c1\tc.mp3\t7\tNot said\t0\n",
        "en/clip_durations.tsv": "clip\tduration[ms]\na.mp3\t50\n",
        "en/reported.tsv": "sentence\tsentence_id\tlocale\treason\nNo\t1\ten\tother\n",
    }
    expected = [("c1", "a", '"Go on'), ("c2", "b", 'then," he said."')]
    assert listed(make(tmp_path, files), keep_untranscribed=True) == [*expected, ("c1", "c", "")]
    assert listed(tmp_path / "en/train.tsv") == expected[:1]
    assert [each[0] for each in listed(tmp_path, transcribed=False)] == ["c1", "c2", "c1"]
    assert not caplog.text
    assert listed(tmp_path) == expected


def test_kaldi_as_speechocean762_lays_it_out(tmp_path, caplog):
    files = {"WAVE/SPEAKER0001/01.WAV": None, "WAVE/SPEAKER0002/02.WAV": None}
    for part, number in ("test", 2), ("train", 1):
        files[f"{part}/wav.scp"] = f"u{number}\tWAVE/SPEAKER000{number}/0{number}.WAV\n"
        files[f"{part}/text"] = f"u{number}\tWE CALL <unk> IT [noise] {part.upper()}\n"
        files[f"{part}/utt2spk"] = f"u{number} 000{number}\n"
    expected = [("0002", "u2", "WE CALL IT TEST"), ("0001", "u1", "WE CALL IT TRAIN")]
    assert listed(make(tmp_path, files)) == expected
    assert listed(tmp_path / "train") == expected[1:]
    assert not caplog.text


def test_kaldi_segments(tmp_path):
    samples = np.arange(16000) / 32768
    soundfile.write(tmp_path / "call.wav", samples, 16000)
    files = {
        "data/wav.scp": f"call {tmp_path}/call.wav\n",
        "data/segments": "a call 0.25 0.5\nb call 0.5 -1\n",
        "data/text": "a hello\n",
        "data/utt2spk": "a ann\nb ../bob\n",
    }
    first, second = read_corpus(make(tmp_path, files), keep_untranscribed=True)
    assert first == Utterance("a", "ann", tmp_path / "call.wav", "hello", (0.25, 0.5))
    assert (second.speaker, second.text) == ("-.-bob", "")
    np.testing.assert_array_equal(first.read(), samples[4000:8000])
    np.testing.assert_array_equal(second.read(), samples[8000:])


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"wav.scp": "a a.wav\nb touch ran |\n"}, "wav.scp, line 2: commands are never run"),
        ({"wav.scp": ""}, "wav.scp: is empty"),
        ({"segments": "u b 0 1"}, "line 1: wav.scp has no recording b"),
        ({"segments": "u a 0,5 1"}, "line 1: expected an utterance"),
        ({"segments": "u a 2 nan"}, "line 1: the start must be"),
        ({"utt2spk": "a ann\na bob"}, "line 2: a already has another"),
    ],
)
def test_a_bad_kaldi_folder_is_refused_in_one_line(tmp_path, monkeypatch, files, cause):
    monkeypatch.chdir(make(tmp_path, {"a.wav": None, "wav.scp": "a a.wav"} | files))
    with pytest.raises(VlbrError, match=cause):
        read_corpus(".")
    assert not Path("ran").exists()


def test_an4(tmp_path):
    files = {
        "wav/an4_clstk/fash/an251-fash-b.wav": None,
        "wav/an4test_clstk/mdms2/cen1-mdms2-b.wav": None,
        "etc/an4_train.transcription": "<s> YES </s> (an251-fash-b)\n",
        "etc/an4_test.transcription": "GO (cen1-mdms2-b)\n",
    }
    expected = [("fash", "an251-fash-b", "YES"), ("mdms2", "cen1-mdms2-b", "GO")]
    assert listed(make(tmp_path, files)) == expected


def test_each_side_of_a_call_is_read_alone(tmp_path):
    sides = np.stack([np.arange(1600), -np.arange(1600)], 1) / 32768
    soundfile.write(tmp_path / "call.wav", sides, 16000)
    soundfile.write(tmp_path / "split.wav", sides[:, 1], 16000)
    files = {
        "wav.scp": "left call.wav\nright call.wav\nalone split.wav\n",
        "reco2file_and_channel": "left call A\nright call B\nalone call B\n",
    }
    whole = [each.read() for each in read_corpus(make(tmp_path, files), transcribed=False)]
    np.testing.assert_array_equal(np.stack(whole, 1), sides[:, [0, 1, 1]])

    make(tmp_path, {"segments": "a right 0 0.05\nb left 0 0.05 1\nc left 0 0.05 2\n"})
    by_side, by_number, absent, _ = read_corpus(tmp_path, transcribed=False)
    for utterance in by_side, by_number:
        np.testing.assert_array_equal(utterance.read(), sides[:800, 1])
    with pytest.raises(VlbrError, match="no channel 2"):
        absent.read()


def test_a_kaldi_utterance_without_audio_is_named_and_skipped(tmp_path, caplog):
    files = {"a.wav": None, "wav.scp": "a a.wav", "segments": "u a 0 0.02\nempty a 0.02 0.02"}
    make(tmp_path / "ann", files | {"text": "u yes\nempty oh\nlost no"})
    assert listed(tmp_path / "ann") == [("ann", "u", "yes")]
    assert "segment empty" in caplog.text and "lost: has a text" in caplog.text


@pytest.mark.parametrize(
    ("name", "written", "spoken"),
    [
        ("a.TXT", "0 790 She had 2 suits.\n", "She had 2 suits."),
        ("a.txt", "0.0\t0.2\tshe had\n0.2\t0.5\tsuits\n", "she had suits"),
        ("a.txt", "0 5 is the score", "0 5 is the score"),
        ("a.txt", "1 2 3\n4 5 6\n", "1 2 3 4 5 6"),
        ("a.lab", "<sil> it (the boat) [loud noise] sank<unk>", "it (the boat) sank"),
        ("a.lab", "0 1000 sil\n1000 5000 y\n", "listed"),
    ],
)
def test_only_the_words_of_a_transcript_are_kept(tmp_path, name, written, spoken):
    make(tmp_path, {"a.wav": None, "metadata.csv": "a|listed", name: written})
    assert read_corpus(tmp_path)[0].text == spoken


@pytest.mark.parametrize("name", ["b.txt", "metadata.csv", "takes.csv", "text"])
def test_a_text_that_is_not_unicode_stops_the_reading(tmp_path, name):
    make(tmp_path, {"a.wav": None, "a.txt": "yes", "b.wav": None})
    (tmp_path / name).write_bytes("file,text\nb.wav,café".encode("cp1252"))
    with pytest.raises(VlbrError, match=f"{name}, line 2: .*UTF-8"):
        read_corpus(tmp_path, keep_untranscribed=True)


def test_a_speaker_is_one_however_an_accent_is_encoded(tmp_path):
    table = "file,speaker,text\nb.wav,Zo\u00e9,no\nc.wav,Zoe\u0301,no"
    files = dict.fromkeys(["Zoe\u0301/a.wav", "b.wav", "c.wav"]) | {"metadata.csv": table}
    speakers = {each.speaker for each in read_corpus(make(tmp_path, files), transcribed=False)}
    assert speakers == {"Zo\u00e9"}


def test_a_report_inside_a_corpus_holds_no_recordings(tmp_path):
    with atomic_folder(make(tmp_path, {"a.wav": None}) / "report", kind="report") as report:
        make(report, {"decoded/b.wav": None})
    assert [each.id for each in read_corpus(tmp_path, transcribed=False)] == ["a"]
