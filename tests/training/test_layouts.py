"""Corpora whose texts have times, manifests in JSON, and VCTK and LibriTTS as they are released."""

import json

import numpy as np
import pytest
import soundfile

from tests.training.test_corpora import listed, make
from tests.training.test_held_out import kept
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.recordings import find_recordings
from vlbr_torch.training.data.corpora import read_corpus

PARTS = [("go on", (0.25, 1.5)), ("then stop", (61.5, 62.0))]


def record(folder, seconds=63, name="talk.wav"):
    soundfile.write(folder / name, np.zeros(8000 * seconds), 8000)


def parts(source):
    return [(utterance.text, utterance.span) for utterance in read_corpus(source)]


def json_lines(*objects):
    return "".join(json.dumps(fields) + "\n" for fields in objects)


def save_with_praat(path, seconds, tiers, command="Save as text file"):
    """Each tier is a list of a text and its span. A tier of points comes first."""
    call = pytest.importorskip("parselmouth").praat.call
    grid = call("Create TextGrid", 0, seconds, "bell", "bell")
    call(grid, "Insert point", 1, 0.1, "ring")
    for number, (name, intervals) in enumerate(tiers.items(), 2):
        call(grid, "Insert interval tier", number, name)
        for time in sorted({time for _, span in intervals for time in span} - {0, seconds}):
            call(grid, "Insert boundary", number, time)
        for text, span in intervals:
            place = call(grid, "Get interval at time", number, sum(span) / 2)
            call(grid, "Set interval text", number, place, text)
    call(grid, command, str(path))


def test_vctk_and_libritts(tmp_path, caplog):
    sentence = "LibriTTS/dev-clean/84/121/84_121_000007_000001"
    files = {
        f"{sentence}.wav": None,
        f"{sentence}.original.txt": "No. 7",
        f"{sentence}.normalized.txt": "Number seven",
        "LibriTTS/dev-clean/84/121/84_121.trans.tsv": '84_121_000007_000001\t"No. 7\tNumber seven',
        "LibriTTS/speakers.tsv": "READER\tGENDER\tSUBSET\tNAME\n84\tF\tdev-clean\tChristie",
        "VCTK/wav48_silence_trimmed/p225/p225_001_mic1.flac": None,
        "VCTK/wav48_silence_trimmed/p225/p225_001_mic2.flac": None,
        "VCTK/wav48_silence_trimmed/s5/s5_002_mic2.flac": None,
        "VCTK/txt/p225/p225_001.txt": "Please call Stella.\n",
        "VCTK/txt/s5/s5_002.txt": "Ask her.\n",
        "old/wav48/p226/p226_001.wav": None,
        "old/txt/p226/p226_001.txt": "Please.",
    }
    assert listed(make(tmp_path, files)) == [
        ("84", "84_121_000007_000001", "Number seven"),
        ("p225", "p225_001_mic1", "Please call Stella."),
        ("s5", "s5_002_mic2", "Ask her."),
        ("p226", "p226_001", "Please."),
    ]
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("train_manifest.json", {"audio_filepath": "wavs/a.wav", "duration": 0.05, "text": "Yes"}),
        ("nemo.json", {"audio_filepath": "wavs/a.wav", "text": "1", "normalized_text": "Yes"}),
        ("metadata.jsonl", {"file_name": "wavs/a.wav", "transcription": "Yes", "words": [1]}),
        ("export.jsonl", {"id": 1, "audio": {"path": "a.wav", "bytes": None}, "sentence": "Yes"}),
    ],
)
def test_json_lines(tmp_path, caplog, name, fields):
    others = {"config.json": '{"name": "a", "text": "no"}', "odd.json": "// nothing"}
    make(tmp_path, {"wavs/a.wav": None, name: json_lines(fields | {"speaker": 7})} | others)
    assert listed(tmp_path) == listed(tmp_path / name) == [("7", "a", "Yes")]
    assert not caplog.text
    make(tmp_path, {name: json.dumps([fields], indent=1)})
    assert [recording.text for recording in find_recordings(tmp_path / name)] == ["Yes"]


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("a.csv", "file,start,end,text\ntalk.wav,0.25,1.5,go on\ntalk.wav,61.5,62,then stop"),
        ("a.csv", "Text;Onset;Offset;File\ngo on;0,25;1,5;talk\nthen stop;1:01,5;0:01:02;talk"),
        ("metadata.csv", "file,start_ms,dur,text\ntalk,250,1.25,go on\ntalk,61500,.5,then stop"),
        ("talk.txt", "0.250000\t1.500000\tgo on\n61.500000\t62.000000\tthen stop\n"),
        (
            "a.json",
            json_lines(
                {"audio_filepath": "talk.wav", "offset": 0.25, "duration": 1.25, "text": "go on"},
                {"audio_filepath": "talk", "offset": 61.5, "duration": 0.5, "text": "then stop"},
            ),
        ),
    ],
)  # fmt: skip
def test_timed_rows_are_utterances(tmp_path, name, table):
    record(make(tmp_path, {name: table}))
    assert parts(tmp_path) == PARTS
    if name != "talk.txt":
        recordings = find_recordings(tmp_path / name)
        assert [recording.name for recording in recordings] == ["talk-00000250", "talk-00061500"]
        assert len(next(recordings[0].blocks())) == 20000


def test_clips_that_keep_the_times_of_their_source_are_used_whole(tmp_path, caplog):
    rows = ["a.wav,0.5,2.5,exact", "b.wav,70,71,padded", "c.wav,0,1,part", "c.wav,1,9,long"]
    make(tmp_path, {"clips.csv": "\n".join(["file,start,end,text", *rows])})
    for name in "abc":
        record(tmp_path, 2, f"{name}.wav")
    assert parts(tmp_path) == [("exact", None), ("padded", None), ("part", (0, 1))]
    assert "from 1 to 9 s ends after the recording" in caplog.text


def test_a_table_of_clips_with_times_may_name_them_without_their_folders(tmp_path):
    make(tmp_path, {"ann/a.wav": None, "metadata.csv": "id,start,end,text\na,70,71,yes"})
    assert parts(tmp_path) == [("yes", None)]


def test_only_the_test_rows_of_a_recording_are_left_out(tmp_path):
    header, first, second = "file,start,end,text\n", "talk.wav,0,1,go\n", "talk.wav,1,2,stop\n"
    tables = {"train.csv": first, "test.csv": second, "all.csv": first + "talk.wav,1.2,2,stop"}
    record(make(tmp_path, {name: header + rows for name, rows in tables.items()}), 3)
    assert kept(tmp_path) == ["talk-00000000"]


@pytest.mark.parametrize("command", ["Save as text file", "Save as short text file"])
def test_the_tiers_of_a_textgrid_are_speakers(tmp_path, command):
    record(tmp_path)
    reply = [('café "no. 2" [1]!', (1, 2))]
    tiers = {"ann": PARTS, "phones": [("g", (0.25, 0.3))], "Zoé": reply}
    save_with_praat(tmp_path / "talk.TextGrid", 63, tiers, command)
    utterances = read_corpus(tmp_path)
    assert parts(tmp_path) == [*PARTS, ('café "no. 2" !', (1, 2))]
    assert [(one.speaker, one.channel) for one in utterances] == [("ann", 0)] * 2 + [("Zoé", 1)]


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [(3, [("go on then", None)]), (63, [("go on", (0.25, 1)), ("then", (2, 3))])],
)
def test_a_tier_of_words_is_joined(tmp_path, seconds, expected):
    record(tmp_path, seconds)
    words = [("go", (0.25, 0.5)), ("on", (0.5, 1)), ("sp", (1, 2)), ("then", (2, 3))]
    save_with_praat(
        tmp_path / "talk.TextGrid", seconds, {"pitch": [("H*", (1, 2))], "words": words}
    )
    assert parts(tmp_path) == expected
    assert read_corpus(tmp_path)[0].speaker == tmp_path.name


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.TextGrid", '"ooTextFile" "TextGrid" 0 1 1 "IntervalTier" "x" 0 1 1 0', "not a whole"),
        ("m.json", '{"audio_filepath": "a.wav", "text": "x"}\n\n{"audio', "line 3: not a whole"),
        ("m.jsonl", '{"file_name": "a.wav", "text": "x"}\n{"text": "y"}', "line 2: has no"),
        ("m.csv", "file,start,end,text\na.wav,,2,x", "line 2: has an end and no start"),
        ("m.json", '{"audio": "a.wav", "offset": NaN, "text": "x"}', "`offset` is 'NaN'"),
        ("m.csv", "file,start,end,text\na.wav,soon,2,x", "line 2: `start` is 'soon'"),
    ],
)
def test_a_damaged_transcript_is_named(tmp_path, name, text, cause):
    with pytest.raises(VlbrError, match=f"{name}.*{cause}"):
        read_corpus(make(tmp_path, {"a.wav": None, name: text}))


@pytest.mark.parametrize(
    ("command", "channel"),
    [
        ("flac -c -d -s a.flac |", None),
        ("/opt/kaldi/sph2pipe -f wav -p -c 2 a.flac|", 1),
        ("sox 'a.flac' -r 16k -b 16 -c 1 -t wav - |", None),
        ("ffmpeg -i a.flac -f wav -ar 16000 -ac 1 - |", None),
    ],
)
def test_a_command_that_only_decodes_stands_for_its_file(tmp_path, command, channel):
    make(tmp_path, {"a.flac": None, "wav.scp": f"u {command}", "text": "u yes"})
    (utterance,) = read_corpus(tmp_path)
    assert (utterance.path, utterance.channel) == (tmp_path / "a.flac", channel)


@pytest.mark.parametrize(
    "command", ["sox a.flac -t wav - speed 0.9 |", "cat a.flac | sox - -t wav - |", "cat $(ls) |"]
)
def test_a_command_that_does_more_is_refused(tmp_path, command):
    with pytest.raises(VlbrError, match="never run"):
        read_corpus(make(tmp_path, {"a.flac": None, "wav.scp": f"u {command}"}))
