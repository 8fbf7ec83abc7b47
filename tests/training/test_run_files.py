"""What a run does to the files round it: a user's, its own earlier ones, and damaged ones."""

import errno
import json
import logging
import os
import shutil
from pathlib import Path

import pytest
import torch

from tests.training import toy
from vlbr_torch import VlbrError
from vlbr_torch.io import plugins
from vlbr_torch.io.folders import walk
from vlbr_torch.io.outputs import own_folder
from vlbr_torch.io.storage import Part, load_model
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.main import open_run
from vlbr_torch.training.run import Run
from vlbr_torch.training.runtime.stops import Stopped

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


@Traits(recordings=False, trainer=False, leaves=["grids"])
def grids(run, text: str, fails: bool = False):
    shutil.rmtree(run.folder / "grids", ignore_errors=True)
    (run.folder / "grids").mkdir()
    for name in "ab":
        (run.folder / "grids" / f"{name}.txt").write_text(text)
    (own_folder(run.folder / "samples") / "decoded.wav").touch()
    if fails:
        raise VlbrError("failed")


class Keyed(toy.Network):
    def __init__(self, key):
        super().__init__(worsening=False)
        self.key = key
        self.save_hyperparameters()


@Traits(recordings=False)
def keyed(run, module: dict):
    logging.getLogger(__name__).warning("signing in with %s", module["key"])
    run.fit("keyed", plugins.build(module), toy.Clock(), max_steps=1)
    run.parts["keyed"] = Part({"kind": "toy", "module": module}, {})
    toy.happen("keyed", module["key"])


def stage(function, **options):
    return function.__name__, {"_target_": f"{__name__}.{function.__name__}", **options}


def execute(folder, *stages, **others):
    toy.EVENTS.clear()
    Run(toy.config(folder, *stages, **others)).execute()
    return list(toy.EVENTS)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_user_s_files_survive_and_a_rerun_changes_nothing(tmp_path):
    names = (
        "config.json alignments.jsonl model/config.json inputs/note.json grids/a.txt grids/c.txt"
    )
    for name in names.split():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"my {name}")
    execute(tmp_path, "note", stage(grids, text="new"))
    after = files(tmp_path)
    kept = [content.decode() for content in after.values() if content.startswith(b"my ")]
    assert sorted(kept) == sorted(f"my {name}" for name in names.split())
    assert (tmp_path / "grids/c.txt").exists() and (tmp_path / "grids/a.txt").read_text() == "new"
    assert not execute(tmp_path, "note", stage(grids, text="new"))
    assert files(tmp_path) == after


def test_a_corrected_file_stays_under_its_name(tmp_path, caplog):
    corrected, other = tmp_path / "grids/a.txt", tmp_path / "grids/b.txt"
    execute(tmp_path, stage(grids, text="one"))
    corrected.write_text("corrected")
    with pytest.raises(VlbrError, match="failed"):
        execute(tmp_path, stage(grids, text="bad", fails=True))
    for text in ("two", "two", "one"):  # done anew, skipped, and put back from the store
        caplog.clear()
        execute(tmp_path, stage(grids, text=text))
        assert (corrected.read_text(), other.read_text()) == ("corrected", text)
        assert "a.txt: edited" in caplog.text
    assert not list(tmp_path.rglob("*kept*"))
    corrected.unlink()
    execute(tmp_path, stage(grids, text="one"))
    assert corrected.read_text() == "one"


def test_a_model_keeps_its_settings_and_is_set_aside_with_them(tmp_path):
    def width(path):
        return json.loads(path.read_text())["note"]["shape"]["width"]

    execute(tmp_path, ("note", {"shape": {"width": 1}}))
    first, wider = toy.identity(tmp_path), ("note", {"shape": {"width": 2}})
    with pytest.raises(VlbrError, match="failed"):
        execute(tmp_path, wider, stage(grids, text="", fails=True))
    assert width(tmp_path / "config.json") == 1
    execute(tmp_path, wider)
    kept = tmp_path / f"model.kept-{first.hex()[:8]}"
    assert load_model(kept).identity == first
    assert (width(kept / "run-config.json"), width(tmp_path / "config.json")) == (1, 2)


@pytest.mark.parametrize("output", [".", "runs/a"])
def test_no_output_of_a_run_passes_for_a_part_of_its_corpus(tmp_path, output):
    (tmp_path / "samples").mkdir()
    (tmp_path / "samples/mine.wav").touch()
    logger = {"_target_": "pytorch_lightning.loggers.CSVLogger"}
    stages = stage(grids, text=""), "note", ("network", {"steps": 2})
    execute(tmp_path / output, *stages, logger=logger)
    inputs = [path for path in walk(tmp_path, without_outputs=True) if path.parent.name != "model"]
    assert inputs == [tmp_path / "samples/mine.wav"]


def test_a_stage_follows_the_folder_that_it_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hubert").mkdir()
    for weights, runs in (("old", True), ("new", True), ("old", False)):
        Path("hubert/weights").write_text(weights)
        ran = execute(tmp_path / "run", ("note", {"file": "hubert"}))
        assert bool(ran) == runs


def test_without_file_locks_a_second_run_is_still_refused(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(os, "lockf", no_locks)
    with monkeypatch.context() as patch, pytest.raises(VlbrError, match="another run is using it"):
        patch.setattr(toy, "happen", lambda *_: execute(tmp_path, "note"))
        execute(tmp_path, "note")
    assert execute(tmp_path, "note")


def test_a_cut_off_checkpoint_or_stored_file_is_named(tmp_path):
    stages = ("note", {"shape": {"width": 12}}), "averaging"
    with pytest.raises(Stopped):
        execute(tmp_path, "averaging", trainer={"max_time": "00:00:00:00"})
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    os.truncate(checkpoint, checkpoint.stat().st_size // 2)
    with pytest.raises(VlbrError, match=r"last\.ckpt: the checkpoint is cut off"):
        execute(tmp_path, "averaging")
    execute(tmp_path, *stages)
    os.truncate(next(tmp_path.glob("stages/note-*/left/alignments.jsonl")), 1)
    with pytest.raises(VlbrError, match=r"alignments\.jsonl: missing, cut off or edited"):
        execute(tmp_path, *stages)


def test_a_full_disk_is_one_line(tmp_path, monkeypatch):
    def fill_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(toy, "happen", fill_disk)
    with pytest.raises(VlbrError, match="cannot write: no space left on device"):
        execute(tmp_path, "network")


def test_a_run_that_diverges_leaves_no_weights(tmp_path, monkeypatch):
    def reckless(module):
        return torch.optim.SGD(module.parameters(), 1e30)

    monkeypatch.setattr(toy.Network, "configure_optimizers", reckless)
    with pytest.raises(VlbrError, match="network: training has diverged by step 3"):
        execute(tmp_path, "network")
    assert not [*tmp_path.rglob("*.ckpt"), *tmp_path.rglob("*.safetensors")]


def test_weight_averaging_is_for_the_network_alone(tmp_path):
    averaging = {"_target_": "pytorch_lightning.callbacks.EMAWeightAveraging", "decay": 0.9}
    execute(tmp_path, "averaging", "network")
    plain = load_model(tmp_path / "model").parts
    execute(tmp_path, "averaging", "network", trainer={"callbacks": [averaging]})
    parts = load_model(tmp_path / "model").parts
    assert parts["mean"].tensors["mean"] == 28 * 1.75
    assert parts["network"].tensors["layers.1.bias"] != plain["network"].tensors["layers.1.bias"]


def test_a_value_from_the_environment_is_used_but_stored_nowhere(tmp_path, monkeypatch):
    def run_with(key):
        monkeypatch.setenv("SERVICE_KEY", key)
        toy.EVENTS.clear()
        open_run(overrides).execute()
        return toy.EVENTS[-1:]

    module = f"{{_target_:{__name__}.Keyed,key:'Bearer ${{oc.env:SERVICE_KEY}}'}}"
    overrides = ["experiment=small", "data.root=.", "stages=[keyed]", "output=run"]
    overrides += [f"+keyed={{_target_:{__name__}.keyed,module:{module}}}"]
    monkeypatch.chdir(tmp_path)
    handler = logging.FileHandler("train.log")
    monkeypatch.setattr(logging.getLogger(), "handlers", [handler])
    assert run_with("first-secret") == [("keyed", "Bearer first-secret")]
    assert run_with("other-secret") == [("keyed", "Bearer other-secret")]
    handler.close()
    assert "signing in" in Path("train.log").read_text() and list(tmp_path.rglob("hparams.yaml"))
    assert not [path for path, content in files(tmp_path).items() if b"-secret" in content]

    toy.EVENTS.clear()
    Run(json.loads(Path("run/config.json").read_text())).execute()
    assert not toy.EVENTS
    stored = load_model("run/model", [__name__]).parts["keyed"].config["module"]
    assert plugins.build(stored).key == "Bearer other-secret"
    monkeypatch.delenv("SERVICE_KEY")
    with pytest.raises(VlbrError, match="needs the environment variable SERVICE_KEY"):
        plugins.build(stored)
