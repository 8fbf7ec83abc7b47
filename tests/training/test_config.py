"""Composing a config: wrong keys and types, and overrides that nothing would read."""

import importlib.util
import json
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.training import toy
from tests.training.processes import finish, fork
from vlbr_torch import VlbrError
from vlbr_torch.cli import main as cli
from vlbr_torch.training.config.check import check_settings
from vlbr_torch.training.config.schema import Target, arguments
from vlbr_torch.training.config.stage import Stage
from vlbr_torch.training.main import open_run

MINE = """# @package _global_
defaults: [/synthesizer@synthesizer_2: transform, general_2, _self_]
stages: [recognizer, synthesizer_2, note]
recognizer: {live: 0.25}
synthesizer_2:
  {encoder: {width: 48, lags: [0]}, recipe: {live: 0.5}, precision: 32-true}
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
        "synthesizer_2.encoder.lags=[1]",
        "synthesizer_2.recipe={live:0.125}",
        "synthesizer_2.encoder.change=100",
        "synthesizer_2.steps=${synthesizer_2.encoder.width}",
        "recognizer.frames=256",
        "trainer.precision=bf16",
    ]
    config = open_run([*mine(MINE), *overrides]).config
    own = config["synthesizer_2"]
    assert (own["encoder"]["width"], own["encoder"]["lags"]) == (48, [1])
    assert own["encoder"]["change"] == 100
    assert (config["recognizer"]["live"], own["recipe"]["live"]) == (0.25, 0.125)
    assert config["note"]["shape"]["width"] == own["steps"] == 48
    assert "recognizer.live" in config["chosen"] and "recognizer.frames" not in config["chosen"]
    assert {"synthesizer_2.encoder.width", "synthesizer_2.encoder.change"} < {*config["chosen"]}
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
    "tokuda align.mixtures.x=1": "x: no such key; the entries of a list have numbers",
    "tokuda coder.codebook_size=8": "it needs coder.durations=codebook",
    "hearer trainer=ddp": "trainer=ddp would have no effect",
    "general_2 +trainer.precision=32 recognizer.precision=bf16-mixed": "differ; give only one",
    "general_2 logger=both +trainer.logger=false": "trainer.logger takes its place",
    "tokuda recogniser.steps=3": "recogniser: no such key; did you mean recognizer?",
    "tokuda logger=false": "logger=false: no such option; there are both, csv",
    "tokuda trainer={devices:2,precision:32}": "trainer.precision would have no effect",
    "tokuda stages=[align] coder.ordr=3": "coder.ordr would have no effect",
    "tokuda callbacks=[early_stopping,learning_rate]": "no listed stage trains a network",
    "tokuda hydra.job.chdir=true": "hydra.job.chdir cannot be set",
    "tokuda name=${nam}": "name: Interpolation key 'nam' not found",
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
    (tmp_path / "greeter.py").write_text("def greet(run):\n    print(run.config['greeting'])\n")
    text = "# @package _global_\nstages: [greet]\ngreet: {_target_: greeter.greet}\n"
    assert open_run([*mine(text), "+greeting=hello"]).config["greeting"] == "hello"
    with pytest.raises(VlbrError, match=r"featurs: no such key; did you mean features\?"):
        open_run(mine(text + "featurs: {hop: 160}\n"))


def test_an_override_may_reach_a_listed_stage_through_an_interpolation(mine):
    overrides = [*mine(MINE), "stages=[note]", "synthesizer_2.encoder.width=7"]
    assert open_run(overrides).config["note"]["shape"]["width"] == 7


NOTE = "# @package _global_\nstages: [note]\nnote: {_target_: tests.training.toy.note}\n"


def test_a_key_that_the_files_refer_to_stays_known_when_an_override_takes_its_place(mine):
    text = NOTE.replace("note}", "note, part: '${label}'}") + "label: a"
    assert open_run([*mine(text), "note.part=b", "logger=null"]).config["note"]["part"] == "b"


def test_a_group_s_file_that_picks_other_groups_is_no_choice_of_the_user_s(mine, tmp_path):
    for name, text in {
        "note/plain": "defaults: [shape: wide]\n_target_: tests.training.toy.note\npart: a",
        "note/shape/wide": "width: 5",
    }.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / f"{name}.yaml").write_text(text)
    text = "# @package _global_\ndefaults: [/note: plain]\nstages: [note]"
    assert open_run([*mine(text), "note.part=b"]).config["chosen"] == ["note.part"]


def test_the_current_folder_supplies_only_what_the_config_names(mine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "named_stage.py").write_text("def work(run):\n    import its_helper\n")
    (tmp_path / "its_helper.py").write_text("open('helped', 'w').close()")
    (tmp_path / "bystander.py").touch()
    open_run([*mine(NOTE), "note._target_=named_stage.work"]).execute()
    assert (tmp_path / "helped").exists()
    assert importlib.util.find_spec("bystander") is None


@pytest.fixture
def train(mine, tmp_path):
    """Gives the exit status of `vlbr train` with a stage that takes no time."""

    def command(*words):
        def work():
            os.chdir(tmp_path)
            cli.main(["train", *mine(NOTE), *words])

        return finish(fork(work))[0]

    return command


@pytest.mark.parametrize("words", [["note.prat=a"], ["-m", "note.shape.width=1,wide"]])
def test_a_mistake_in_any_job_is_refused_before_anything_is_written(train, words, tmp_path):
    assert train(*words) == 1
    assert not (tmp_path / "runs").exists()


def test_only_the_jobs_that_would_share_an_output_get_folders_inside_it(train, tmp_path):
    assert train("-m", "seed=1", "name=x,y") == 0
    assert train("-m", "seed=1", "note.part=c/d,c-d") == 0
    folders = [path.parent for path in sorted(tmp_path.glob("runs/**/inputs"))]
    names = [folder.relative_to(tmp_path / "runs").as_posix() for folder in folders]
    assert names[0] == "model/note.part-c-d" and names[1].startswith("model/note.part-c-d-")
    assert names[2:] == ["x", "y"]
    assert json.loads((folders[1] / "config.json").read_text())["note"]["part"] == "c/d"


ALIGN = {"_target_": "vlbr_torch.training.hmm.align.align", "seconds": 1, "flat_start": 1}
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
        check_settings(config)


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


@dataclass(frozen=True)
class Weighted:
    module: Target
    weight: float = 1.0


def weighing(run, losses: dict[str, Weighted | None]):
    pass


def test_an_override_adds_an_entry_with_a_target_and_fields_of_its_own(mine):
    def losses(*overrides):
        text = NOTE.replace("tests.training.toy.note", f"{__name__}.weighing, losses: {{}}")
        return Stage(open_run([*mine(text), *overrides]).config, "note").arguments()["losses"]

    added = "note.losses.mine={_target_:torch.nn.HuberLoss,delta:2,weight:0.5}"
    module = {"_target_": "torch.nn.HuberLoss", "delta": 2}
    assert losses(added, "note.losses.old=null") == {"mine": Weighted(module, 0.5), "old": None}
    with pytest.raises(VlbrError, match=r"note\.losses\.mine\.wieght: no such key"):
        losses(added.replace("weight", "wieght"))
    with pytest.raises(VlbrError, match=r"note\.losses\.mien\._target_: needs a value"):
        losses("note.losses.mien.weight=2")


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
