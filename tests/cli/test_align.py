"""``vlbr align`` and `Codec.align` with the shipped model. Praat reads what is written."""

import parselmouth
import pytest
import soundfile
import torch
from parselmouth.praat import call

from vlbr_torch import Codec, VlbrError
from vlbr_torch.aligning import aligner
from vlbr_torch.cli.main import main
from vlbr_torch.evaluation.metrics import boundaries
from vlbr_torch.phonetics.textgrid import Interval

TEXT = "And you always want to see it in the superlative degree."
WORDS = TEXT.lower().rstrip(".").split()


@pytest.fixture(scope="module")
def codec():
    return Codec.load()


@pytest.fixture(scope="module")
def aligned(codec, speech):
    return codec.align(speech, 16000, TEXT)


@pytest.fixture
def corpus(tmp_path, speech, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in/day").mkdir(parents=True)
    soundfile.write("in/day/a.flac", speech, 16000)
    (tmp_path / "in/day/a.txt").write_text(TEXT)
    return tmp_path / "in"


def tiers(path):
    """The labelled intervals of each tier, and the length."""
    grid, result = parselmouth.read(str(path)), {}
    queries = "start time of interval", "end time of interval", "label of interval"
    for tier in range(1, 1 + call(grid, "Get number of tiers")):
        numbers = range(1, 1 + call(grid, "Get number of intervals", tier))
        rows = [Interval(*(call(grid, f"Get {q}", tier, n) for q in queries)) for n in numbers]
        result[call(grid, "Get tier name", tier)] = [row for row in rows if row.text]
    return result, grid.xmax


def test_words_and_phones_lie_where_they_sound(aligned, speech):
    assert [word.text for word in aligned.words] == WORDS
    edges = {time for phone in aligned.phones for time in phone[:2]}
    assert all(word.start in edges and word.end in edges for word in aligned.words)

    def crossings(phone):
        samples = speech[round(16000 * phone.start) : round(16000 * phone.end)]
        return (samples[1:] * samples[:-1] < 0).float().mean()

    hisses = [crossings(phone) for phone in aligned.phones if phone.text == "s"]
    vowels = [crossings(phone) for phone in aligned.phones if phone.text in ("aa", "ao", "er")]
    assert len(hisses) == 2 and min(hisses) > 3 * max(vowels)


@pytest.mark.parametrize("model", ["general-2", "general-3"])
def test_a_long_recording_with_untranscribed_speech_aligns_in_blocks(
    model, speech, monkeypatch, caplog
):
    codec = Codec.load(model)
    aligned = codec.align(speech, 16000, TEXT)
    monkeypatch.setattr(aligner, "BLOCK", 51_200)
    recording = torch.cat([speech, speech[16_000:48_000].flip(0), speech])
    words = codec.align(recording, 16000, f"{TEXT} {TEXT}").words
    wanted = [word.start + offset for offset in (0, 6) for word in aligned.words]
    assert [word.start for word in words] == pytest.approx(wanted, abs=0.04)
    assert "lacks words, or has wrong ones, at 4." in caplog.text


def test_posteriors_name_the_aligned_phones(codec, aligned, speech):
    posteriors = codec.posteriors(speech[:-100], 16000)
    assert posteriors.shape == (200, len(codec.phones))
    assert torch.allclose(posteriors.sum(1), torch.ones(200), atol=1e-4)
    middles = [posteriors[int(25 * (start + end))] for start, end, _ in aligned.phones]
    best = [codec.phones[row.argmax()] for row in middles]
    agree = sum(name == phone.text for name, phone in zip(best, aligned.phones, strict=True))
    assert agree > 0.75 * len(best) and codec.phones[posteriors[0].argmax()] == "pau"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Will we ever forget how much of the fish he had caught?", "does not fit"),
        ("And", "does not fit"),
        (TEXT * 10, "nothing was found from word 12 on: and you"),
        ("...", "no words"),
    ],
)
def test_a_wrong_transcript_is_refused(codec, speech, text, cause):
    with pytest.raises(VlbrError, match=cause):
        codec.align(speech, 16000, text)


def test_a_folder_is_mirrored_and_a_bad_file_stops_no_other(corpus, aligned, speech, capsys):
    soundfile.write("in/b.wav", speech, 16000)
    assert main(["align", "in", "out"]) == 1
    assert "b.wav: no transcript" in capsys.readouterr().err
    read, seconds = tiers("out/day/a.TextGrid")
    assert list(read) == ["words", "phones"] and seconds == 4
    assert [word.text for word in read["words"]] == WORDS
    assert max(map(abs, boundaries.boundary_errors(aligned.phones, read["phones"]))) < 0.002


def test_only_its_own_textgrids_are_replaced(corpus):
    command, grid = ["align", "in/day/a.flac", "in/day"], corpus / "day/a.TextGrid"
    assert main(command) == 0 and main(command) == 1
    (corpus / "day/a.txt").write_text(TEXT.replace("see", "sea"))
    assert main([*command, "--force"]) == 0 and not list(corpus.rglob("*kept*"))
    corrected = grid.read_text().replace("sea", "C")
    grid.write_text(corrected)
    assert main([*command, "--force"]) == 0
    assert (corpus / "day/a.kept-1.TextGrid").read_text() == corrected


def test_guessed_words_are_listed_and_a_lexicon_gives_them(corpus, capsys):
    (corpus / "day/a.txt").write_text(TEXT.replace("degree", "duhgree"))
    assert main(["align", "in", "guessed"]) == 0
    assert "pronounced by guess: duhgree" in capsys.readouterr().err
    (corpus.parent / "mine.lex").write_text("duhgree D IY0 G R IY1\n")
    assert main(["align", "in", "out", "--lexicon", "mine.lex"]) == 0
    assert capsys.readouterr().err == ""
    phones = tiers("out/day/a.TextGrid")[0]["phones"]
    assert [phone.text for phone in phones[-5:]] == ["d", "iy", "g", "r", "iy"]


def test_timed_rows_share_a_textgrid_with_tiers_for_each_speaker(corpus, aligned, speech):
    soundfile.write("talk.wav", torch.cat([speech, speech, 0 * speech]), 16000)
    rows = f"file,start,end,speaker,text\ntalk.wav,0,4,ann,{TEXT}\ntalk.wav,4,8,bo,{TEXT}\n"
    (corpus.parent / "talk.csv").write_text(rows)
    assert main(["align", "talk.csv", "out"]) == 0
    read, seconds = tiers("out/talk.TextGrid")
    assert list(read) == ["ann - words", "ann - phones", "bo - words", "bo - phones"]
    assert read["bo - words"][2].start == pytest.approx(4 + aligned.words[2].start, abs=0.002)
    assert seconds == 12


def test_boundary_errors_pair_the_phones_that_correspond():
    reference = [Interval(n, n + 1, name) for n, name in enumerate("abcde")]
    own = [
        Interval(0, 1.5, "a"),
        Interval(1.5, 2, "x"),
        Interval(2, 3.5, "c"),
        Interval(3.5, 5, "e"),
    ]
    assert boundaries.boundary_errors(reference, own) == [0, 0.5, 0.5, 0, 0, 0.5, -0.5, 0]
