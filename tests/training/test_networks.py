"""The networks' stages, at a tiny size, on one sentence played at several speeds."""

import csv
import shutil
import sys
from pathlib import Path

import pytest
import soundfile
import torch

from tests.tiny import tiny_networks
from tests.training.processes import execute_on_two_ranks
from vlbr_torch import Codec, VlbrError
from vlbr_torch.coding.rate import Rates
from vlbr_torch.evaluation.papers import cernak_neural
from vlbr_torch.io.storage import bundled, load_model, save_model
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.parts import Parts
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.training.adaptation import adapt
from vlbr_torch.training.data import module as data_module
from vlbr_torch.training.main import open_run
from vlbr_torch.training.neural.generator import GeneratorTraining
from vlbr_torch.training.neural.optimizer import MuonAdamW
from vlbr_torch.training.neural.recognizer import sequence_loss

TEXT = "And you always want to see it in the superlative degree."


def overrides(root, name):
    return [
        "experiment=general",
        f"data.root={root}",
        "data.corpora=[speech]",
        f"cache={root}/cache",
        f"output={root}/{name}",
        "stages=[align,recognizer,synthesizer,coder]",
        "trainer.enable_progress_bar=false",
        "trainer.checkpoint_steps=4",
        "align.flat_start=3",
        "align.mixtures=[1]",
        *(f"{stage}.{key}" for stage in ("recognizer", "synthesizer") for key in SCHEDULE),
        "recognizer.network.width=16",
        "recognizer.network.dilations=[0,1]",
        "recognizer.batch_size=4",
        "recognizer.frames=96",
        "recognizer.sequence_weight=0.1",
        "recognizer.distorted=0.3",
        "synthesizer.recipe.distorted=0.3",
        "data.workers=0",
        "synthesizer.generator={width:16,dilations:[0],fine_width:16,fine_dilations:[1]}",
        "synthesizer.encoder={width:16,dilations:[0]}",
        "synthesizer.recipe={batch_size:4,frames:96,perturbation:0,degraded:0.5}",
        "synthesizer.recipe.weights.waveform=0.1",
    ]


SCHEDULE = (
    "steps=12",
    "precision=32-true",
    "learning_rate=0.01",
    "validations=2",
    "datamodule.validation_batches=1",
)


@pytest.fixture(scope="module")
def root(tmp_path_factory, speech):
    root = tmp_path_factory.mktemp("networks")
    (root / "speech").mkdir()
    for rate in (15200, 16000, 16800):
        soundfile.write(root / f"speech/{rate}.wav", speech.numpy(), rate)
        (root / f"speech/{rate}.txt").write_text(TEXT)
    return root


@pytest.fixture(scope="module")
def model(root):
    return open_run(overrides(root, "one")).execute()


def curve(root, name, module, key):
    """The logged values, by step."""
    (path,) = (root / name / "curves" / module).glob("*/metrics.csv")
    rows = csv.DictReader(path.read_text().splitlines())
    return {int(row["step"]): float(row[key]) for row in rows if row[key]}


def distance(first, second, part):
    a, b = (Parts(load_model(each).parts)[part].state_dict() for each in (first, second))
    return torch.cat([(a[key] - b[key]).abs().flatten() for key in a]).mean().item()


def test_training_gives_a_codec_and_lowers_the_losses_on_one_batch(root, speech, monkeypatch):
    monkeypatch.setattr(data_module, "seed_for", lambda seed, augmented, index: index % 4)
    codec = Codec.load(open_run(overrides(root, "same")).execute())
    assert codec.decode(codec.encode(speech, 16000)).shape == speech.shape
    for module, key in (("recognizer", "frame_loss"), ("generator", "spectrum")):
        losses = curve(root, "same", module, f"train/{key}")
        assert losses[11] < 0.9 * losses[0]


def test_validation_gives_curves_and_sample_audio(root, model):
    for module in ("recognizer", "generator"):
        assert list(curve(root, "one", module, "valid/loss")) == [5, 11]
    for name in ("original", "step-6", "step-12"):
        audio, rate = soundfile.read(root / f"one/samples/1-{name}.wav")
        assert (len(audio), rate) == (96 * 160, 16000) and audio.any()


def test_a_killed_run_resumes_to_the_same_model_with_any_number_of_workers(
    root, model, monkeypatch
):
    step, steps = GeneratorTraining.training_step, []

    def counted(self, batch, index):
        steps.append(self.global_step)
        if steps == list(range(7)):
            raise OSError("killed")
        return step(self, batch, index)

    monkeypatch.setattr(GeneratorTraining, "training_step", counted)
    with pytest.raises(OSError, match="killed"):
        open_run(overrides(root, "killed")).execute()
    resumed = open_run([*overrides(root, "killed"), "data.workers=2"]).execute()
    assert steps[7:] == list(range(4, 12))
    assert load_model(resumed).identity == load_model(model).identity


def test_two_processes_train_the_model_that_one_does(root, model):
    execute_on_two_ranks(overrides(root, "two"))
    # A step moves a weight by about 0.01.
    for part in ("recognizer", "generator", "encoder"):
        assert distance(model, root / "two/model", part) < 2e-3


def test_a_stage_runs_again_when_the_model_that_it_builds_on_changes(root, model, tmp_path):
    parts = load_model(model).parts
    run = ["experiment=general", f"output={root}/copy", "stages=[average_voice,compact]"]
    run += ["~average_voice.parts"]
    for bitrate in (300, 500):
        save_model(tmp_path / "base", "base", parts | {"rates": Rates(bitrate, 485).to_part()})
        result = open_run([*run, f"+average_voice.model={tmp_path}/base"]).execute()
        assert load_model(result).parts["rates"].config["bitrate"] == bitrate


def test_adapt_needs_no_transcript_and_still_follows_the_voice(root, model, speech, tmp_path):
    recording = tmp_path / "me = [1].wav"
    soundfile.write(recording, speech.numpy(), 16000)
    adapt(recording, tmp_path / "me", str(model), steps=3)
    adapted, general = (
        Codec.load(each).analyze(speech, 16000) for each in (tmp_path / "me", model)
    )
    assert adapted.voices == general.voices and adapted.voices[0].vector
    assert distance(model, tmp_path / "me", "generator") > 0
    assert distance(model, tmp_path / "me", "encoder") == 0
    soundfile.write(recording, speech[:9000].numpy(), 16000)
    with pytest.raises(VlbrError, match="under 3 s"):
        adapt(recording, tmp_path / "short", str(model))
    assert not (tmp_path / "short").exists()


def fine_tuned(root, model, name, *more):
    """Two more steps of the generator of ``model``."""
    dropped = ("recognizer.", "synthesizer.generator", "synthesizer.enc")
    kept = [each for each in overrides(root, name) if not each.startswith(dropped)]
    stages = "stages=[align,average_voice,synthesizer,coder]"
    base = ["~average_voice.parts", f"+average_voice.model={model}"]
    return open_run([*kept, stages, *base, "synthesizer.steps=2", *more]).execute()


def test_a_stage_that_fine_tunes_refuses_another_size_and_unknown_weights(root, model):
    with pytest.raises(VlbrError, match="generator whose width is 16, and cannot make that 24"):
        fine_tuned(root, model, "tuned", "synthesizer.generator.width=24")
    with pytest.raises(VlbrError, match=r"no weight's name matches encodr\.\*"):
        fine_tuned(root, model, "tuned", "synthesizer.frozen=[encodr.*]")


def test_the_context_set_decides_which_labels_are_sent(root, tiny_model, speech):
    model = tiny_model
    proposed = fine_tuned(root, model, "tuned", "context=proposed")
    codec = Codec.load(proposed)
    message = codec.unpack(codec.encode(speech, 16000))
    assert len(message.syllables) == len(syllabify(message.phones)) > 0
    untrained = Codec.load(model).synthesizer.labels.weight
    assert not codec.synthesizer.labels.weight.equal(untrained)

    shutil.copytree(proposed, root / "proposed")
    baseline = Codec.load(fine_tuned(root, root / "proposed", "tuned", "context=baseline"))
    assert baseline.analyze(speech, 16000).syllables == ()
    assert baseline.synthesizer.labels.weight.equal(codec.synthesizer.labels.weight)

    conventional = Codec.load(fine_tuned(root, model, "tuned", "context=conventional"))
    with pytest.raises(VlbrError, match="need the text"):
        conventional.encode(speech, 16000)
    spoken = conventional.compose("A record to record.")
    assert {stress for stress, _ in spoken.syllables} == {0, 1}
    assert len(conventional.decode(conventional.pack(spoken))) == spoken.samples
    errors = cernak_neural.measure(root / "tuned", "valid")
    assert len(errors) == 4 and all(0 < value < 30 for (value,) in errors.values())
    with pytest.raises(VlbrError, match=r"\.wav: context=conventional needs the text"):
        fine_tuned(root, model, "tuned", "context=conventional", "synthesizer.transcribed=false")
    with pytest.raises(VlbrError, match="takes the factors of baseline"):
        fine_tuned(root, model, "tuned", "context=proposed", "context.factors=[phone]")


def test_the_small_experiment_trains_a_user_s_backbones(root, speech, monkeypatch, request):
    request.addfinalizer(lambda: sys.modules.pop("my_nets", None))
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    keys = ("recognizer", "synthesizer.encoder", "synthesizer.generator")
    run = [
        *("experiment=small", f"data.root={root}/speech", f"cache={root}/cache"),
        *(f"output={root}/own", "trainer.enable_progress_bar=false", "data.workers=0"),
        *(f"{key}.backbone={{_target_:my_nets.Lstm,width:9}}" for key in keys),
        *(f"{stage}.steps=3" for stage in ("recognizer", "synthesizer")),
        *("align.flat_start=2", "align.mixtures=[1]", "synthesizer.recipe.batch_size=2"),
    ]
    folder = open_run(run).execute()
    codec = Codec.load(folder, trust=["my_nets"])
    assert len(codec.decode(codec.encode(speech, 16000))) == len(speech)
    adapt(root / "speech", root / "own/adapted", str(folder), steps=2, trust=["my_nets"])
    adapted = Codec.load(root / "own/adapted", trust=["my_nets"]).synthesizer
    torch.testing.assert_close(adapted.coarse.state_dict(), codec.synthesizer.coarse.state_dict())
    with pytest.raises(VlbrError, match="width has no effect beside a backbone"):
        open_run([*run, "recognizer.network.width=8"]).execute()


def test_the_optimiser_takes_the_steps_of_torch_s_muon_and_adamw():
    torch.manual_seed(0)
    start = [torch.randn(shape) for shape in ((8, 24), (8, 24), (12, 6), (5,))]
    ours, theirs = ([each.clone().requires_grad_() for each in start] for _ in range(2))
    optimizers = [
        MuonAdamW(ours[:3], ours[3:], 0.01, 0.1),
        torch.optim.Muon(theirs[:3], 0.01, 0.1, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(theirs[3:], 0.01, (0.9, 0.98), weight_decay=0),
    ]
    for _ in range(4):
        for a, b in zip(ours, theirs, strict=True):
            a.grad = torch.randn_like(a)
            b.grad = a.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    for a, b, first in zip(ours, theirs, start, strict=True):
        assert (a - b).norm() < 0.03 * (b - first).norm()  # torch's rounds to bfloat16


def test_the_sequence_loss_prefers_the_true_phones_at_any_times():
    recognizer = tiny_networks()[0]
    heard = torch.tensor([[3, 3, 3, 3, 7, 7, 7, 7]])
    states = heard * STATES + torch.tensor([0, 0, 1, 1] * 2)
    log_posterior = (
        (12.0 * torch.nn.functional.one_hot(states, 82)).log_softmax(2).view(1, 8, 41, 2)
    )
    true, shifted, wrong = (
        sequence_loss(recognizer, log_posterior, torch.tensor([phones])).item()
        for phones in (heard[0].tolist(), [3] * 2 + [7] * 6, [3] * 4 + [9] * 4)
    )
    assert true == pytest.approx(shifted) == pytest.approx(0, abs=0.01)
    assert wrong > 3


@pytest.mark.parametrize("path", sorted(bundled("conf").glob("experiment/*")), ids=lambda p: p.stem)
def test_every_experiment_composes_and_its_stages_take_their_options(path):
    from inspect import signature

    from hydra.utils import get_method

    needed = dict.fromkeys(["adapt", "small", "contexts"], "data.root=.")
    needed["custom"] = "custom.module={}"
    extra = needed.get(path.stem, "").split()
    run = open_run([f"experiment={path.stem}", *extra])
    assert run.config["stages"]
    for stage in run.config["stages"]:
        options = dict(run.config[stage])
        signature(get_method(options.pop("_target_"))).bind(run, **options)
