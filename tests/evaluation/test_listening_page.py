"""The listeners' page in Chromium, on a phone, interrupted, and shared between people."""

import csv
from collections import Counter

import pytest
import torch

from vlbr_torch.cli.main import main
from vlbr_torch.evaluation.report import page as pages

NO_STORAGE = "Storage.prototype.setItem = () => { throw new DOMException('full'); };"
#: Hears the samples and presses the first answer.
ANSWER = """() => new Promise(resolve => {
  const unheard = () => document.querySelector("#samples button:not(.heard)");
  const step = () => {
    if (!unheard()) return resolve(document.querySelector("#choices button").click());
    if (!document.querySelector(".playing")) unheard().click();
    setTimeout(step, 10);
  };
  step();
})"""


def write_page(path, systems=("vlbr",), recordings=2, trials=30, report_id="report-1"):
    report = {
        "id": report_id,
        "systems": {name: {"description": f"{name} of {report_id}"} for name in systems},
        "files": [{"name": f"take{index}"} for index in range(recordings)],
    }
    sounds = [pages._sound(torch.zeros(160))] * (len(systems) + 1)
    examples = [{"file": index, "sounds": sounds} for index in range(recordings)]
    path.write_text(pages.render_listening(report, examples, trials), "utf-8")
    return path.as_uri()


@pytest.fixture
def open_tab(browser, tmp_path):
    """Opens a page in a new tab of one phone, by default that of four DMOS trials."""
    phone = browser.new_context(
        viewport={"width": 360, "height": 700}, has_touch=True, offline=True
    )
    phone.set_default_timeout(120_000)
    faults, usual = [], write_page(tmp_path / "listening.html")
    phone.on("weberror", lambda fault: faults.append(fault.error))

    def open_tab(address=usual, script=""):
        tab = phone.new_page()
        tab.add_init_script(script)
        tab.goto(address)
        return tab

    yield open_tab
    phone.close()
    assert not faults


def start(tab, listener, test="dmos"):
    tab.get_by_label("Listener").fill(listener)
    tab.locator(f"[value={test}]").evaluate("radio => radio.click()")
    tab.get_by_label("Listener").press("Enter")


def answer(tab, count):
    for _ in range(count):
        tab.evaluate(ANSWER)


def progress(tab):
    return tab.locator("#progress:visible").all_text_contents()


def download(tab, listener, folder):
    with tab.expect_download() as saving:
        tab.locator("article", has_text=listener).get_by_text("Download CSV").click()
    saving.value.save_as(path := folder / saving.value.suggested_filename)
    with path.open(encoding="utf-8-sig", newline="") as file:
        return path, list(csv.DictReader(file))


def test_a_test_survives_a_reload_back_a_closed_tab_and_a_new_start(open_tab, tmp_path):
    tab = open_tab()
    start(tab, "Ann")
    answer(tab, 1)
    tab.reload()
    assert progress(tab) == ["Ann: Trial 2 of 4"]
    answer(tab, 1)
    tab.go_back()
    tab.go_forward()
    assert progress(tab) == ["Ann: Trial 3 of 4"]
    tab.close()

    tab = open_tab()
    assert progress(tab) == ["Ann: Trial 3 of 4"]
    tab.get_by_text("Stop here").click()
    assert len(download(tab, "Ann", tmp_path)[1]) == 2
    tab.reload()  # as if that file had not been saved
    start(tab, " ann ")
    answer(tab, 2)
    start(tab, "Ann")
    assert not progress(tab) and "has finished" in tab.locator("#status").inner_text()
    _, rows = download(tab, "Ann", tmp_path)
    assert [row["trial"] for row in rows] == ["1", "2", "3", "4"]
    assert len({(row["file"], row["b"]) for row in rows}) == 4


def test_each_listener_and_report_has_its_own_file_and_they_end_in_a_table(open_tab, tmp_path):
    tab = open_tab()
    start(tab, "  ")
    assert not progress(tab)
    paths = []
    for listener in ("Ann", "=Bob/Jr"):
        start(tab, listener)
        answer(tab, 4)
        assert tab.get_by_label("Listener").input_value() == ""
        path, rows = download(tab, listener, tmp_path)
        assert [row["listener"].lstrip("'") for row in rows] == [listener] * 4
        paths.append(path)
    tab = open_tab(write_page(tmp_path / "other.html", recordings=1, report_id="report-2"))
    assert not tab.locator("article").count()
    start(tab, "Ann")
    answer(tab, 2)
    paths.append(download(tab, "Ann", tmp_path)[0])
    names = ["report-1-Ann", "report-1-_Bob_Jr", "report-2-Ann"]
    assert [path.name for path in paths] == [f"vlbr-answers-{name}.csv" for name in names]

    assert main(["listening", *map(str, paths), "--csv", str(tmp_path / "table.csv")]) == 0
    with (tmp_path / "table.csv").open() as file:
        counts = {row["system"]: row["answers"] for row in csv.DictReader(file)}
    assert counts == {
        "original": "5",
        "vlbr [vlbr of report-1]": "4",
        "vlbr [vlbr of report-2]": "1",
    }


def test_two_tabs_do_not_answer_one_trial_twice(open_tab, tmp_path):
    first = open_tab()
    start(first, "Ann")
    second = open_tab()
    answer(second, 1)
    first.get_by_text("Trial 2 of 4").wait_for()
    answer(first, 3)
    assert len(download(second, "Ann", tmp_path)[1]) == 4


def test_a_second_tap_lands_on_nothing(open_tab):
    tab = open_tab()
    tab.clock.install()
    tab.clock.pause_at("2100-01-01")
    start(tab, "Ann")
    box = tab.get_by_text("Stop here").bounding_box()
    for is_settled in (False, True):
        tab.touchscreen.tap(box["x"] + 9, box["y"] + 9)
        assert progress(tab) == ([] if is_settled else ["Ann: Trial 1 of 4"])
        tab.clock.run_for(500)


def test_the_ratings_are_alike_on_a_phone_and_there_is_a_dark_theme(open_tab):
    tab = open_tab()
    start(tab, "A" * 60)
    boxes = [button.bounding_box() for button in tab.locator("#choices button").all()]
    assert len(boxes) == 5 and len({(x["x"], x["width"], x["height"]) for x in boxes}) == 1
    assert tab.evaluate("document.documentElement.scrollWidth") == 360
    tab.emulate_media(color_scheme="dark")
    ground = tab.evaluate("getComputedStyle(document.body).backgroundColor.match(/\\d+/g)")
    assert max(map(int, ground)) < 50


def test_without_storage_the_warning_outlasts_a_download(open_tab, tmp_path):
    tab = open_tab(script=NO_STORAGE)
    start(tab, "Ann", "abx")
    answer(tab, 2)
    assert len(download(tab, "Ann", tmp_path)[1]) == 2 and tab.locator("#unstored").is_visible()
    assert not tab.evaluate("dispatchEvent(new Event('beforeunload', {cancelable: true}))")


@pytest.mark.parametrize(
    ("test", "limit", "counts"),
    [("dmos", 30, [5] * 6), ("preference", 35, [3] * 10), ("abx", 7, [1] * 7)],
)
def test_five_systems_share_a_bounded_number_of_trials(open_tab, tmp_path, test, limit, counts):
    tab = open_tab(write_page(tmp_path / "five.html", "abcde", recordings=8, trials=limit))
    start(tab, "Ann", test)
    trials = tab.evaluate("JSON.parse(Object.values(localStorage)[0]).trials")
    assert list(Counter(frozenset((x["a"], x["b"])) for x in trials).values()) == counts
    assert len({(x["example"], frozenset((x["a"], x["b"]))) for x in trials}) == len(trials)
