"""The manual's Python examples run, its links lead somewhere, and the example scripts work."""

import ast
import doctest
import importlib
import re
import runpy
import sys
from pathlib import Path

import pysptk
import pytest
import soundfile

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *ROOT.glob("checkpoints/*/*.md")]
SOURCES = sorted([*ROOT.glob("vlbr_torch/**/*.py"), *ROOT.glob("benchmarks/*.py")])
WITH_DOCTESTS = [path for path in SOURCES if ">>> " in path.read_text()]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name_of)
def test_the_examples_on_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("speech.wav", *soundfile.read(pysptk.util.example_audio_file()))
    names = {}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), names)
    assert names.keys() - {"__builtins__"}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text()):
        assert anchor in anchors_of(page.parent / target if target else page), target


def test_the_readme_links_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [name_of(page) for page in PAGES[1:] if f"]({name_of(page)}" not in readme] == []


def is_defined(reference, folder):
    """Whether ``path.py::name`` or ``path.py::Class.method`` is defined below the folder."""
    path, _, names = reference.partition("::")
    scope = ast.parse((folder / path).read_bytes())
    for name in names.split("."):
        scope = next((node for node in scope.body if getattr(node, "name", "") == name), None)
        if scope is None:
            return False
    return True


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/papers/*.md")), ids=name_of)
def test_a_papers_table_names_code_and_tests_that_exist(page):
    table = page.read_text().partition("| In the paper |")[2].partition("\n\n")[0]
    rows = [line.split("|")[2:4] for line in table.splitlines()[2:]]
    assert rows
    for cells in rows:
        for cell, folder in zip(cells, ("vlbr_torch", "tests"), strict=True):
            references = re.findall("`(.+?)`", cell)
            assert references
            assert [name for name in references if not is_defined(name, ROOT / folder)] == []


@pytest.mark.parametrize("path", WITH_DOCTESTS, ids=name_of)
def test_the_examples_in_docstrings_hold(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert (failed, attempted) == (0, path.read_text().count(">>> "))


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, pysptk.util.example_audio_file(), *arguments])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.parametrize(
    "name", ["minimum_generation_error.py", "fit_voice.py", "learn_equaliser.py"]
)
def test_a_gradient_example_lowers_its_loss(name, monkeypatch, capsys):
    run_example(name, monkeypatch)
    losses = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert losses[-1] < 0.9 * losses[0]


def test_the_batch_example_spends_more_bits_at_higher_levels(monkeypatch, capsys):
    run_example("tokens_and_bits.py", monkeypatch)
    *levels, _, streams = capsys.readouterr().out.splitlines()
    low, middle, high = (int(line.split()[-1]) for line in levels)
    assert low < middle < high and 190 < int(streams.split()[-1]) <= 200


def test_the_fine_tuning_example_lowers_its_own_loss(tmp_path, monkeypatch, capsys, second_model):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    faster = ["synthesizer.steps=8", "synthesizer.learning_rate=0.02", "data.workers=0"]
    faster += ["synthesizer.recipe={batch_size:2,frames:64,weights:{listener:0,adversarial:0}}"]
    run_example("finetune_own_loss.py", monkeypatch, f"base.model={second_model}", *faster)
    before, after = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[-2:])
    assert after < 0.9 * before


def test_the_editing_example_slows_the_speech(tmp_path, monkeypatch):
    run_example("edit_message.py", monkeypatch, str(tmp_path / "out.wav"))
    assert soundfile.info(tmp_path / "out.wav").duration == 5
