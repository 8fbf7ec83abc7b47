"""A run of toy stages: what it keeps, when it does a stage again, and how it stops and goes on."""

import csv
import logging
import shutil
import signal
import sys
from pathlib import Path

import pytest
import soundfile
import torch
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.training import toy
from vlbr_torch import VlbrError
from vlbr_torch.io.storage import Part, bundled, load_model, save_model
from vlbr_torch.training.config.sources import sources
from vlbr_torch.training.run import Run
from vlbr_torch.training.runtime.stops import Stopped

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")

INCLUDE = {"_target_": "vlbr_torch.training.run.include"}


def execute(*args, **keywords):
    """What the stages did."""
    toy.EVENTS.clear()
    Run(toy.config(*args, **keywords)).execute()
    return list(toy.EVENTS)


def group(name, *options):
    files = (OmegaConf.load(bundled("conf") / name / f"{each}.yaml") for each in options)
    return OmegaConf.to_container(OmegaConf.merge(*files))


def test_loggers_and_callbacks_serve_the_network_and_leave_em_alone(tmp_path):
    callbacks = group("callbacks", "early_stopping", "model_checkpoint", "learning_rate")
    settings = {"logger": group("logger", "csv", "tensorboard"), "callbacks": callbacks}
    stages = "averaging", ("network", {"worsening": True})
    events = execute(tmp_path, *stages, trainer={"precision": "bf16-mixed"}, **settings)
    assert events[-1] == ("trained", 8, torch.bfloat16)  # the best, and a patience of three
    assert load_model(tmp_path / "model").parts["mean"].tensors["mean"] == 28 * 1.75

    with (tmp_path / "curves/network/version_0/metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["valid/loss"]) for row in rows if row["valid/loss"]] == [2, 4, 6, 8]
    assert {row["lr-Adam"] for row in rows} == {"", "0.05"}
    board = EventAccumulator(str(tmp_path / "tensorboard/network/version_0")).Reload()
    assert [each.value for each in board.Scalars("valid/loss")] == [2, 4, 6, 8]
    (best,) = tmp_path.glob("checkpoints/network-*/model_checkpoint/*")
    assert best.name == "epoch=0-step=2.ckpt"

    trainer = {"precision": "bf16-mixed", "checkpoint_steps": 5}
    assert not execute(
        tmp_path, *stages, trainer=trainer, callbacks=group("callbacks", "early_stopping")
    )
    shutil.rmtree(tmp_path / "stages")  # as if it was killed just before it could store them
    assert execute(tmp_path, *stages, trainer=trainer, **settings) == [("trained", 8, None)]


def test_what_a_trainer_cannot_obey_is_refused(tmp_path):
    with pytest.raises(VlbrError, match="network trains with max_steps=12"):
        execute(tmp_path, "network", trainer={"max_steps": 3}, chosen=["trainer.max_steps"])
    stopping = group("callbacks", "early_stopping")
    with pytest.raises(VlbrError, match="follows valid/loss, but nothing is validated"):
        execute(tmp_path, "network", trainer={"limit_val_batches": 0}, callbacks=stopping)
    stopping["early_stopping"]["monitor"] = "loss"
    with pytest.raises(VlbrError, match="any of the following: `train/loss`, `valid/loss`"):
        execute(tmp_path, "network", callbacks=stopping)
    for trainer in ({"accelerator": "abacus"}, {"max_time": "soon"}, {"strategy": "ddp_spawn"}):
        with pytest.raises(VlbrError, match=r"^trainer.*$"):
            execute(tmp_path / "early", "note", trainer=trainer)
    assert not (tmp_path / "early").exists()


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    execute(folder, *STAGES, callbacks=group("callbacks", "early_stopping"))
    return toy.identity(folder)


STAGES = "averaging", ("network", {"worsening": True})


@pytest.mark.parametrize(
    ("number", "moment", "next_step"),
    [
        (signal.SIGTERM, ("gather", 1), ("gather", 1)),
        (signal.SIGINT, ("step", 4), ("step", 5)),
        (signal.SIGTERM, ("step", 1), ("step", 2)),
        (signal.SIGTERM, ("validation", 8), ("trained", 8, None)),
    ],
)
def test_a_signal_stops_the_run_where_it_can_go_on(
    number, moment, next_step, unbroken, tmp_path, monkeypatch
):
    callbacks, handler = group("callbacks", "early_stopping"), signal.getsignal(number)
    with monkeypatch.context() as patch, pytest.raises(Stopped) as stop:
        patch.setattr(toy, "happen", lambda *now: now == moment and signal.raise_signal(number))
        patch.setattr(toy.Clock, "val_dataloader", lambda _: [0])
        execute(tmp_path, *STAGES, callbacks=callbacks)
    stage = "averaging" if moment[0] == "gather" else "network"
    assert stop.value.code == 128 + number and f"stage {stage} unfinished" in str(stop.value)
    assert not [*tmp_path.glob(f"stages/{stage}*"), *tmp_path.glob("model")]
    assert signal.getsignal(number) == handler
    assert execute(tmp_path, *STAGES, callbacks=callbacks)[0] == next_step
    assert toy.identity(tmp_path) == unbroken


def test_a_run_with_no_time_still_gains_a_step_each_time(unbroken, tmp_path):
    settings = {"trainer": {"max_time": "00:00:00:00"}}
    settings["callbacks"] = group("callbacks", "early_stopping")
    for _ in range(3 + 1 + 8):  # iterations, the end of their stage, and steps
        with pytest.raises(Stopped, match="max_time") as stop:
            execute(tmp_path, *STAGES, **settings)
        assert stop.value.code == 75
    execute(tmp_path, *STAGES, **settings)
    assert toy.identity(tmp_path) == unbroken


def test_a_stage_runs_again_for_its_files_and_recordings_but_not_for_a_move(tmp_path, caplog):
    def ran(folder, workers=0, **shape):
        caplog.clear()
        data = {"root": str(folder / "data"), "corpora": [""], "workers": workers}
        stage = "note", {"file": str(folder / "words.txt"), "shape": shape}
        return bool(execute(folder, stage, data=data))

    caplog.set_level(logging.INFO)
    here, there = tmp_path / "here", tmp_path / "there"
    (here / "data").mkdir(parents=True)
    soundfile.write(here / "data/a.wav", [0.5] * 800, 16000)
    for name in ("data/a.txt", "words.txt"):
        (here / name).write_text("one")
    assert ran(here)
    shutil.copytree(here, there, copy_function=shutil.copyfile)
    assert not ran(there, workers=2, chatter=True)
    (there / "words.txt").write_text("two")
    assert ran(there) and "runs again; changed: the content of note.file\n" in caplog.text
    soundfile.write(there / "data/a.wav", [0.25] * 800, 16000)
    assert ran(there) and "changed: the recordings\n" in caplog.text
    assert ran(there, width=2) and "changed: note.shape.width\n" in caplog.text
    assert (there / "alignments.jsonl").read_text() == "2"
    assert not ran(there) and (there / "alignments.jsonl").read_text() == "1"


def test_a_stage_runs_again_for_its_code_but_not_for_other_code(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/stage.py").write_text(
        "def count(run, tally):\n    from . import helper\n    open(tally, 'a').write('x')\n"
    )
    stage = "count", {"_target_": "theirs.stage.count", "tally": str(tmp_path / "tally")}
    for helper, unrelated, runs in [
        ("A = 1", "", 1),
        ("A = 1", "B = 2", 1),
        ("A = 1.0", "", 2),
    ]:
        (tmp_path / "theirs/helper.py").write_text(helper)
        (tmp_path / "theirs/unrelated.py").write_text(unrelated)
        execute(tmp_path / "run", stage, "note")
        assert (tmp_path / "tally").read_text() == "x" * runs
    assert "count runs again; changed: the code of theirs.helper" in caplog.text
    assert "note runs again; changed: an earlier stage" in caplog.text


def test_the_aligner_depends_on_the_analysis_and_not_on_the_networks():
    found = sources(["vlbr_torch.training.hmm.align"])
    assert {"vlbr_torch.audio.analysis", "vlbr_torch.ops.chain"} < set(found)
    assert not [name for name in found if "neural" in name or not name.startswith("vlbr_torch")]


def test_a_stage_is_told_what_the_user_chose(tmp_path):
    stage = "note", {"shape": {"width": 3}}
    events = execute(tmp_path, stage, chosen=["note.shape.width", "note_2.part", "seed"])
    assert events == [("note", toy.Shape(3), ["shape.width"])]


def test_a_model_that_names_a_module_needs_trust_unless_the_config_names_it(tmp_path):
    def include(module, *stages, **others):
        part = Part({"kind": "toy", "backbone": {"_target_": f"{module}.Network"}}, {})
        save_model(tmp_path / "base", "base", {"generator": part})
        for _ in range(2):  # the second time, from the stored stage
            execute(
                tmp_path, ("base", INCLUDE | {"model": str(tmp_path / "base")}), *stages, **others
            )
        return load_model(tmp_path / "model", [module]).parts

    with pytest.raises(VlbrError, match="would import my_nets"):
        include("my_nets", "note")
    assert "generator" in include("my_nets", "note", trust=["my_nets"])
    assert "generator" in include(toy.__name__, "note")
    assert "my_nets" not in sys.modules


def test_a_run_that_changes_only_the_sender_keeps_the_identity_of_its_base(tmp_path):
    base = Path(__file__).parents[1] / "release/models/gmm"
    stage = "base", INCLUDE | {"model": str(base)}
    execute(tmp_path, stage, ("note", {"part": "rates"}))
    assert toy.identity(tmp_path) == load_model(base).identity
    execute(tmp_path, stage, ("note", {"part": "coder"}))
    assert toy.identity(tmp_path) != load_model(base).identity


@pytest.mark.parametrize("module", ["inner/__init__.py", "inner/loop.py"])
def test_a_module_s_digest_covers_its_c(tmp_path, monkeypatch, module):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "inner").mkdir()
    (tmp_path / module).touch()
    name, digests = module[:-3].replace("/", ".").removesuffix(".__init__"), set()
    for text in ("int a;", "int b;", "int a;"):
        (tmp_path / "inner/loop.c").write_text(text)
        digests.add(sources([name])[name].digest)
    assert len(digests) == 2
