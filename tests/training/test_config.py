"""Composing a config: wrong keys and types, and overrides that nothing would read."""

import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.training import toy
from vlbr_torch import VlbrError
from vlbr_torch.training.config.check import check
from vlbr_torch.training.config.schema import arguments
from vlbr_torch.training.config.stage import Stage
from vlbr_torch.training.main import open_run

MINE = """# @package _global_
defaults: [general]
stages: [recognizer, synthesizer_2, note]
recognizer: {perturbation: 0.25}
synthesizer_2:
  {encoder: {width: 48, dilations: [0]}, recipe: {perturbation: 0.5}, precision: 32-true}
note: {_target_: tests.training.toy.note, shape: {width: "${synthesizer_2.encoder.width}"}}
"""


@pytest.fixture
def mine(tmp_path):
    """The overrides that compose an experiment of this text, from a folder of the user's."""

    def write(text):
        (tmp_path / "experiment").mkdir(exist_ok=True)
        (tmp_path / "experiment/mine.yaml").write_text(text)
        return [f"hydra.searchpath=[{tmp_path}]", "experiment=mine"]

    return write


def test_keys_work_in_files_and_overrides_and_the_later_one_wins(mine):
    overrides = [
        "synthesizer_2.encoder.dilations=[1]",
        "synthesizer_2.recipe={perturbation:0.125}",
        "synthesizer_2.encoder.personal=true",
        "synthesizer_2.steps=${synthesizer_2.encoder.width}",
        "recognizer.frames=256",
        "trainer.precision=bf16",
    ]
    config = open_run([*mine(MINE), *overrides]).config
    own = config["synthesizer_2"]
    assert (own["encoder"]["width"], own["encoder"]["dilations"]) == (48, [1])
    assert own["encoder"]["personal"]
    assert (config["recognizer"]["perturbation"], own["recipe"]["perturbation"]) == (0.25, 0.125)
    assert config["note"]["shape"]["width"] == own["steps"] == 48
    assert [key for key in config["chosen"] if key.startswith("recognizer.")] == [
        "recognizer.perturbation"
    ]
    assert {"synthesizer_2.encoder.width", "synthesizer_2.encoder.personal"} < {*config["chosen"]}
    # The command line goes before the experiment's file.
    assert Stage(config, "synthesizer_2").options["precision"] == "bf16-mixed"


REFUSED = {
    "tokuda +recognizer.settings.cepstr=3": "did you mean recognizer.settings.cepstra?",
    "tokuda contxt=baseline": "contxt: no such key; did you mean context?",
    "tokuda logger=tensorbord": "did you mean tensorboard?",
    "tokuda context=baseline": "context would have no effect",
    "tokuda stages=[align] coder=state": "coder=state would have no effect: coder is not in stages",
    "tokuda stages=[align] coder.live_resolution=2": "coder.live_resolution would have no effect",
    "tokuda callbacks=early_stopping trainer.precision=32": "no listed stage trains a network",
    "cernak speaker=slt stages=[align,monophones]": "no listed stage reads speaker",
    "tokuda data.corpora=[{path:a,weight:2}]": "a: a weight would have no effect",
    "tokuda align.mixtures.x=1": "align.mixtures is a list",
    "tokuda coder.codebook_size=8": "it needs coder.durations=codebook",
    "hearer trainer=ddp": "trainer=ddp would have no effect",
    "general +trainer.precision=32 recognizer.precision=bf16-mixed": "differ; give only one",
    "general logger=both +trainer.logger=false": "trainer.logger takes its place",
    "tokuda data=folder": "data.root: needs a value",
}


@pytest.mark.parametrize("line", REFUSED)
def test_an_override_is_refused_in_one_line(line):
    with pytest.raises(VlbrError, match=re.escape(REFUSED[line])) as error:
        open_run(shlex.split(f"experiment={line}"))
    assert "\n" not in str(error.value)


def test_an_override_that_changes_nothing_needs_no_stage():
    same = ["coder=phone", "coder.hours=0.25", "recognizer.settings.bigram_weight=20"]
    assert open_run(["experiment=tokuda", "stages=[align]", *same]).config["stages"] == ["align"]


def test_a_user_s_stage_may_read_keys_that_it_spells_out(mine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "greeter.py").write_text("def greet(run):\n    print(run.config['greeting'])\n")
    text = "# @package _global_\nstages: [greet]\ngreet: {_target_: greeter.greet}\n"
    assert open_run([*mine(text), "+greeting=hello"]).config["greeting"] == "hello"
    with pytest.raises(VlbrError, match=r"featurs: no such key; did you mean features\?"):
        open_run(mine(text + "featurs: {hop: 160}\n"))


ALIGN = {"_target_": "vlbr_torch.training.align.align", "seconds": 1, "flat_start": 1}
ALIGN |= {"mixtures": [], "pause_cost": 1, "max_misfit": 1}
TIMER = {"_target_": "pytorch_lightning.callbacks.Timer"}
STOPPING = {"_target_": "pytorch_lightning.callbacks.EarlyStopping", "patiense": 1}
RATE = {"_target_": "pytorch_lightning.callbacks.LearningRateMonitor"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trainer": {"max_step": 3}}, "did you mean trainer.max_steps?"),
        ({"trainer": {"max_steps": 3}}, "the stage align sets its own length"),
        ({"trainer": {"devices": {"a": 1}}}, "trainer.devices: expected a list or text or a whole"),
        ({"trainer": {"default_root_dir": "x"}}, "set output instead"),
        ({"trainer": {"precision": "64-true"}}, "the networks train in 32-true"),
        ({"trainer": {"logger": "csv"}}, "choose one by logger=NAME"),
        ({"trainer": {"callbacks": [TIMER]}}, "set trainer.max_time instead"),
        ({"callbacks": {"stop": STOPPING}}, "did you mean callbacks.stop.patience?"),
        ({"callbacks": {"rate": RATE}}, "callbacks.rate: needs a logger"),
        ({"logger": {"rate": RATE}}, "is not a Lightning Logger"),
        ({"stages": ["aling"]}, "did you mean align?"),
        ({"features": {"hop": 100}}, "features: hop is 80 or 160"),
        ({"seed": "one"}, "seed: expected a whole number, not 'one'"),
        ({"align": {"_target_": "nowhere.align"}}, "No module named 'nowhere'"),
    ],
)
def test_a_setting_is_refused(settings, message):
    config = toy.config(Path("runs"), ("align", ALIGN), chosen=[]) | settings
    with pytest.raises(VlbrError, match=re.escape(message)):
        check(config, config, config, [])


@dataclass(frozen=True)
class Inner:
    depths: Sequence[float]
    kind: Literal["a", "b"] = "a"


def stage(run, inner: Inner | None, name: str = "", steps: int = 1, free: Mapping[str, Any] = {}):
    pass


def test_options_take_the_types_of_the_signature():
    given = {"inner": {"depths": [1, 2.5]}, "name": 1867, "steps": 1e3, "free": {"any": [None]}}
    found = arguments(stage, given, "s", skip=1)
    assert found == given | {"inner": Inner([1.0, 2.5]), "name": "1867"}
    assert type(found["steps"]) is int


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "s.inner: needs a value"),
        ({"inner": {"depth": []}}, "s.inner.depth: no such key; did you mean s.inner.depths?"),
        ({"inner": {"depths": [1, "x"]}}, "s.inner.depths[1]: expected a number, not 'x'"),
        ({"inner": {"depths": "12"}}, "s.inner.depths: expected a list, not '12'"),
        ({"inner": {"depths": [], "kind": "c"}}, "s.inner.kind: expected a or b, not 'c'"),
        ({"inner": 3}, "s.inner: expected a mapping or null, not 3"),
        ({"steps": True}, "s.steps: expected a whole number, not true"),
        ({"steps": 2.5}, "s.steps: expected a whole number, not 2.5"),
        ({"free": {"_target_": "torch.nn.Linear", "bais": 1}}, "did you mean s.free.bias?"),
    ],
)
def test_a_wrong_option_is_named(given, message):
    with pytest.raises(VlbrError, match=re.escape(message)):
        arguments(stage, given, "s", skip=1)


KEYS = st.sampled_from(["inner", "depths", "kind", "name", "steps", "free", "_target_"])
SCALARS = st.none() | st.booleans() | st.integers(-9, 9) | st.floats() | st.text("ab.", max_size=3)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=5
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.dictionaries(KEYS, VALUES, max_size=2))
def test_any_options_are_typed_or_refused_in_one_line(options):
    try:
        found = arguments(stage, {"inner": None, "steps": 1} | options, "s", skip=1)
    except VlbrError as error:
        assert str(error).startswith("s.") and "\n" not in str(error)
    else:
        assert isinstance(found["inner"], Inner | None) and type(found["steps"]) is int
