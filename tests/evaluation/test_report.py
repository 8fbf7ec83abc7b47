"""`vlbr evaluate`, from the command line to the answers that a browser downloads."""

import csv
import json
import shlex
import sys
from contextlib import nullcontext
from importlib import metadata

import pytest
import torch

from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.cli.main import main
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.metrics import whisper
from vlbr_torch.evaluation.recordings import find_recordings
from vlbr_torch.io.storage import bundled

NAMES = ('=1+1,"<b>$x', "<img src=x onerror=alert(1)> and a long-winded name-with-hyphens")
# A short tag would be read as a transcript's mark, like <unk>, and never reach the page.
TEXT = "</script a b c d><!--<script a b c d>alert()</script a b c d> &amp; “é”"
RIVAL = "@<i>half"
TEXTS = ("The cat sat on the mat.", TEXT + " home")
#: For each recording: from the original, the codec and the rival. The second has four words.
HEARD = (
    *("the cat sat on a mat", "the bat sat on a mat again", "The cat sat on the mat!"),
    *("alert amp e home", "no " * 50, "<b>"),
)

# Notes what the listening test plays, and gets through it quickly.
EAVESDROP = """
const play = HTMLMediaElement.prototype.play;
window.played = [];
HTMLMediaElement.prototype.play = function () {
  played.push(this.src);
  this.playbackRate = 16;
  return play.call(this);
};
"""


def stand_in(patch, texts):
    """Make ``--asr`` load a recogniser that gives these texts in turn."""
    texts = iter(texts)
    patch.setattr(whisper, "load_whisper", lambda name: lambda waveform, words: next(texts))


@pytest.fixture(scope="module")
def evaluate(tiny_model):
    return lambda *words: main(["evaluate", *map(str, words), "--model", str(tiny_model)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory, speech, evaluate):
    """Two short recordings, a rival that halves their amplitude, and the report in ``out``."""
    folder = tmp_path_factory.mktemp("report")
    for name, waveform in zip(NAMES, (speech[8000:16000], speech[20000:32000]), strict=True):
        write_wav(folder / f"{name}.wav", waveform)
        write_wav(folder / "half" / f"{name}.wav", waveform / 2)
    rows = (f"{name}.wav\t{text}\n" for name, text in zip(NAMES, TEXTS, strict=True))
    (folder / "set.tsv").write_text("".join(rows), "utf-8")
    with pytest.MonkeyPatch.context() as patch:
        stand_in(patch, HEARD)
        flags = ["--compare", f"{RIVAL}={folder}/half", "--asr", "any"]
        assert evaluate(folder / "set.tsv", folder / "out", *flags) == 0
    return folder


@pytest.fixture
def page(browser, folder):
    """The report, offline. It must finish without an error, a dialog or a request."""
    page, faults = browser.new_page(offline=True), []
    page.set_default_timeout(120_000)
    page.add_init_script(EAVESDROP)
    page.on("request", lambda r: r.url.startswith(("file:", "data:", "blob:")) or faults.append(r))
    for event in ("pageerror", "console", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.goto((folder / "out" / "report.html").as_uri())
    yield page
    page.close()
    assert not faults


def test_the_figures_agree_with_the_files(folder):
    report = json.loads((folder / "out" / "report.json").read_text())
    rate = 8 * sum(path.stat().st_size for path in (folder / "out" / "streams").iterdir()) / 1.25
    assert report["bits_per_second"]["mean"] == pytest.approx(rate)
    assert sum(report["bits_per_second_by_layer"].values()) == pytest.approx(rate, abs=0.01)
    assert {file["name"]: file["text"] for file in report["files"]} == dict(
        zip(NAMES, TEXTS, strict=True)
    )
    assert len(read_audio(folder / "out" / "decoded" / f"{NAMES[1]}.wav")) == 12000
    half = {key: interval["mean"] for key, interval in report["measures"][RIVAL].items()}
    assert half["energy_error_db"] == pytest.approx(6.02, abs=0.01)
    assert half["distortion_db"] < 0.5 < report["measures"]["vlbr"]["distortion_db"]["mean"]


def test_word_error_is_pooled_over_words_before_and_after_coding(folder):
    report = json.loads((folder / "out" / "report.json").read_text())
    assert (report["words"], report["word_reference"]) == (10, "transcript")
    # Of six words and four, the original loses 1 and 0, and the codec 3 and, capped, 4.
    ours, rival = report["measures"].values()
    assert report["original"]["word_error_percent"] == {"mean": 10, "low": 0, "high": 16.6667}
    assert ours["word_error_percent"] == {"mean": 70, "low": 50, "high": 100}
    assert ours["added_word_error_percent"] == {"mean": 60, "low": 33.3333, "high": 100}
    assert rival["word_error_percent"]["mean"] == 40
    assert ours["estoi"]["mean"] < 0.5 and rival["estoi"]["mean"] > 0.99


@pytest.mark.parametrize(
    ("texts", "summary", "warning"),
    [
        ({}, "with no transcripts, 75.0 % (50.0 to 100.0) against", ""),
        ({"a": "Go away"}, "50.0 % before coding, 0.0 %", "b.wav: no transcript"),
    ],
)
def test_word_error_of_a_folder_with_few_transcripts_or_none(
    tmp_path, speech, evaluate, monkeypatch, capsys, texts, summary, warning
):
    for name in "ab":
        write_wav(tmp_path / "in" / f"{name}.wav", speech[8000:10000])
    for name, text in texts.items():
        (tmp_path / "in" / f"{name}.txt").write_text(text)
    stand_in(monkeypatch, ["go home", "go away", "come in", ""])
    assert evaluate(tmp_path / "in", tmp_path / "out", "--asr", "any", "--examples", 1) == 0
    printed = capsys.readouterr()
    assert f"Word error: {summary}" in printed.out and warning in printed.err


@pytest.mark.parametrize(
    ("module", "flags"), [("faster_whisper", ["--asr", "tiny.en"]), ("abcmrt", ["--rhyme"])]
)
def test_a_missing_extra_gets_one_line(folder, evaluate, monkeypatch, capsys, module, flags):
    monkeypatch.setitem(sys.modules, module, None)
    assert evaluate(folder / "set.tsv", folder / "new", *flags) == 1
    advice = f"pip install 'vlbr-torch[{flags[0][2:]}]'"
    assert capsys.readouterr().err == f"vlbr: {flags[0]} needs {module}: {advice}\n"


def test_one_rate_has_no_curve_and_the_listeners_page_no_results(folder):
    entries = {path.name for path in (folder / "out").glob("[!.]*")}
    assert entries == {"report.html", "report.json", "listening.html", "streams", "decoded"}
    page = (folder / "out" / "listening.html").read_text("utf-8")
    assert not any(clue in page for clue in ("estoi", "image/jpeg", TEXTS[0], "<nav", "<audio"))


def test_silence_has_no_pitch_error_and_still_gives_strict_json(tmp_path, evaluate):
    write_wav(tmp_path / "quiet.wav", torch.zeros(1))
    assert evaluate(tmp_path / "quiet.wav", tmp_path / "out") == 0
    report = json.loads((tmp_path / "out" / "report.json").read_text(), parse_constant=pytest.fail)
    assert report["measures"]["vlbr"]["pitch_error_cents"]["mean"] is None


def test_a_scorer_sees_the_originals_the_decoded_audio_and_the_streams(folder, evaluate, tmp_path):
    (tmp_path / "scorer.py").write_text(
        "import json, os, sys\n"
        "listing, decoded, _, streams = sys.argv[1:]\n"
        "path = open(listing, encoding='utf-8').read().split('\\t')[0]\n"
        "print(json.dumps({'seen': [path, *os.listdir(decoded), *os.listdir(streams)]}))"
    )
    command = shlex.join([sys.executable, str(tmp_path / "scorer.py")])
    assert evaluate(folder / "set.tsv", tmp_path / "out", "--first", 1, "--scorer", command) == 0
    seen = json.loads((tmp_path / "out" / "report.json").read_text())["scorer"]["seen"]
    assert seen == [f"{folder}/{NAMES[0]}.wav", f"{NAMES[0]}.wav", f"{NAMES[0]}.vlbr"]


def read_report(folder):
    return json.loads((folder / "report.json").read_text())


def test_a_scorer_scores_the_rivals_too_unless_it_needs_their_streams(
    folder, evaluate, tmp_path, capsys
):
    def by_system(output, figure):
        program = f"import json, sys; print(json.dumps(dict(seen={figure})))"
        flags = ["--compare", f"half={folder}/half", "--compare", f"old={folder}/out/decoded"]
        flags += ["--first", 1, "--scorer", shlex.join([sys.executable, "-Sc", program])]
        assert evaluate(folder / "set.tsv", tmp_path / output, *flags) == 0
        return read_report(tmp_path / output)["scorer_by_system"]

    seen = by_system("all", "sys.argv[2:]")
    assert seen["half"] == {"seen": [f"{folder}/half"]}
    assert seen["old"] == {"seen": [f"{folder}/out/decoded", "--streams", f"{folder}/out/streams"]}
    assert list(by_system("some", "sys.argv[4]")) == ["vlbr", "old"]
    assert "half has no streams" in capsys.readouterr().err


def test_a_report_names_its_model_for_good(tmp_path, speech):
    write_wav(tmp_path / "a.wav", speech[8000:12000])
    assert main(["evaluate", str(tmp_path / "a.wav"), str(tmp_path / "out")]) == 0
    report = read_report(tmp_path / "out")
    config = json.loads((bundled("checkpoints") / report["model"] / "config.json").read_text())
    assert (report["model"], report["identity"]) == ("general-3", config["identity"])
    assert report["version"] == metadata.version("vlbr-torch")
    assert report["bits_per_second"]["low"] is None


def test_reports_in_and_on_their_set_lose_nothing_and_are_never_input(tmp_path, speech, evaluate):
    write_wav(tmp_path / "a.wav", speech[8000:12000])
    (tmp_path / "streams").mkdir()
    (tmp_path / "streams" / "a.vlbr").write_bytes(b"the only copy")
    assert evaluate(tmp_path, tmp_path / "inner") == 0
    assert evaluate(tmp_path, tmp_path, "--force") == 0
    (tmp_path / "report.html").chmod(0o600)
    assert evaluate(tmp_path, tmp_path, "--force") == 0
    assert [file["name"] for file in read_report(tmp_path)["files"]] == ["a"]
    assert [path.read_bytes() for path in tmp_path.rglob("*.kept-*")] == [b"the only copy"]
    assert (tmp_path / "report.html").stat().st_mode & 0o777 == 0o600


def test_each_segment_is_scored_against_its_own_text(tmp_path, speech, evaluate, monkeypatch):
    write_wav(tmp_path / "in" / "talk.wav", speech[:20000])
    (tmp_path / "in" / "wav.scp").write_text("talk talk.wav\n")
    (tmp_path / "in" / "segments").write_text("first talk 0.5 0.75\nsecond talk 0.75 1.25\n")
    (tmp_path / "in" / "text").write_text("first go home\nsecond come in\n")
    stand_in(monkeypatch, ["go home", "go home", "come in", "come on"])
    assert evaluate(tmp_path / "in", tmp_path / "out", "--asr", "any", "--examples", 1) == 0
    rows = [
        (file["name"], file["seconds"], file["measures"]["vlbr"]["word_error_percent"])
        for file in read_report(tmp_path / "out")["files"]
    ]
    assert rows == [("first", 0.25, 0), ("second", 0.5, 50)]


@pytest.mark.parametrize(
    ("name", "content", "is_refused"),
    [
        ("prompts.txt", "take1 Go home.", True),
        ("manifest.jsonl", '{"source": "take1.wav", "target": "go home"}', True),
        ("take1.srt", "1\n00:00:00,000 --> 00:00:01,000\nGo home.", True),
        ("notes.txt", "Recorded in the kitchen.", False),
        ("files.txt", "take1.wav", False),
    ],
)
def test_texts_that_were_not_read_are_not_taken_for_none(tmp_path, name, content, is_refused):
    write_wav(tmp_path / "take1.wav", torch.zeros(80))
    (tmp_path / name).write_text(content)
    with pytest.raises(VlbrError, match=name) if is_refused else nullcontext():
        find_recordings(tmp_path, transcribed=True)


def test_one_recording_has_the_text_beside_it(tmp_path):
    (tmp_path / "a.txt").write_text("Go\nhome.\n")
    assert find_recordings(tmp_path / "a.wav", transcribed=True)[0].text == "Go home."


def test_recordings_of_one_name_are_told_apart_by_their_folders(tmp_path):
    for name in ("ann/1.wav", "bob/1.wav", "bob/2.wav"):
        write_wav(tmp_path / name, torch.zeros(80))
    assert [item.name for item in find_recordings(tmp_path)] == ["ann-1", "bob-1", "2"]
    write_wav(tmp_path / "ann-1.wav", torch.zeros(80))
    with pytest.raises(VlbrError, match="would share the name ann-1"):
        find_recordings(tmp_path)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["set.tsv", "out"], "already exists"),
        (["out/decoded", "out", "--force"], "would replace it"),
        (["set.tsv", "new", "--compare", "a=missing"], "missing/"),
        (["set.tsv", "new", "--compare", "original=half"], "is taken"),
        (["set.tsv", "new", "--compare", "a=half", "--compare", "a=."], "name of its own"),
        (["set.tsv", "new", "--first", "1", "--scorer", "./absent"], "scorer"),
        (["set.tsv", "new", "--asr", "half"], "half: not a folder with"),
        (["nothing.wav", "new"], "nothing.wav"),
    ],
)
def test_a_refusal_is_one_line_and_changes_nothing(
    folder, evaluate, monkeypatch, capsys, words, cause
):
    monkeypatch.chdir(folder)
    before = sorted(folder.rglob("*"))
    assert evaluate(*words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert sorted(folder.rglob("*")) == before


def test_names_stay_text_and_the_media_load(page):
    assert page.locator("#files tbody a").all_inner_texts() == list(NAMES)
    page.locator("#files").get_by_role("link", name=NAMES[1]).click()
    assert page.locator("#example-1 > p").first.text_content() == TEXTS[1]
    assert page.locator("#example-1 figcaption").all_text_contents() == ["original", "vlbr", RIVAL]
    widths = page.evaluate(
        "Promise.all([...document.images].map(i => i.decode().then(() => i.naturalWidth)))"
    )
    assert len(widths) == 2 and min(widths) > 900
    players = page.locator("#example-1 audio")
    players.evaluate_all("async all => { for (const audio of all) await audio.play(); }")
    assert players.evaluate_all("all => all.map(audio => audio.duration)") == [0.75] * 3


def test_changed_words_are_marked_and_long_names_keep_to_one_line(page):
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.locator("#changed h3").all_text_contents() == list(NAMES)
    assert page.locator("#changed dt").all_text_contents() == ["original", "vlbr", RIVAL] * 2
    ours = page.locator("#changed dd").nth(1)
    assert ours.locator("del").all_text_contents() == ["cat", "the"]
    assert ours.locator("ins").all_text_contents() == ["bat", "a", "again"]
    lines = "all => all.map(link => link.getClientRects().length)"
    assert page.locator("#results a").evaluate_all(lines) == [1] * 4
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.get_by_role("link", name="Examples").click()
    page.locator("#examples").wait_for()
    short, long = (title.bounding_box() for title in page.locator("#examples h2").all())
    assert short["height"] == long["height"]


@pytest.mark.parametrize("width", [360, 1280])
def test_each_figure_names_its_system_and_long_names_leave_it_in_view(page, width):
    page.set_viewport_size({"width": width, "height": 700})
    assert page.locator("#files td:nth-child(2)").all_text_contents() == ["vlbr", RIVAL] * 2
    assert page.locator("#layers-title").text_content() == "Bits by layer of vlbr"
    names = page.locator("#files a, .cards td:text-is('vlbr')")
    names.evaluate_all("all => all.forEach(name => name.append('w'.repeat(96)))")
    overflows = "all => all.map(box => box.scrollWidth - box.clientWidth)"
    assert page.locator(".scroll:has(.cards)").evaluate_all(overflows) == [0] * 3


def test_back_does_not_show_the_results_during_a_test(page):
    page.get_by_role("link", name="Listening tests").click()
    page.get_by_label("Listener").fill("Ann")
    page.get_by_label("Listener").press("Enter")
    for move in (page.go_back, page.go_forward, page.go_back, page.reload):
        move()
        assert page.locator("#trial").is_visible() and "vlbr" not in page.inner_text("main")
    page.get_by_text("Stop here").click()
    assert page.locator("#setup").is_visible() and "vlbr" not in page.inner_text("main")


@pytest.mark.parametrize(("test", "trials"), [("dmos", 6), ("abx", 2), ("preference", 2)])
def test_a_blind_test_records_what_was_played(page, test, trials):
    data = json.loads(page.locator("#data").text_content())
    sounds = {
        sound: (name, system)
        for name, example in zip(NAMES, data["examples"], strict=True)
        for system, sound in zip(data["systems"], example["sounds"], strict=True)
    }
    page.get_by_role("link", name="Listening tests").click()
    page.get_by_label("Listener").fill("-Zoë")
    page.check(f"[value={test}]")
    page.get_by_role("button", name="Start").click()
    for _ in range(trials):
        shown = page.locator("#listen").inner_html()
        assert not any(clue in shown for clue in ("vlbr", "half", "data:"))
        assert page.locator("nav").is_hidden()
        for index in range(page.locator("#samples button").count()):
            assert page.locator("#choices button").first.is_disabled()
            page.locator("#samples button").nth(index).click()
            page.locator("#samples .heard").nth(index).wait_for()
        page.locator("#choices button").first.click()
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))

    assert len(rows) == trials
    assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row.values())
    rows = [{key: cell.removeprefix("'") for key, cell in row.items()} for row in rows]
    recorded = [(row["file"], row[slot]) for row in rows for slot in "abx" if row[slot]]
    assert recorded == [sounds[sound] for sound in page.evaluate("played")]
    for row in rows:
        outcomes = {"dmos": "5", "abx": "right" if row["x"] == row["a"] else "wrong"}
        assert (row["listener"], row["outcome"]) == ("-Zoë", outcomes.get(test, row["a"]))
