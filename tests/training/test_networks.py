"""The neural recipe at a tiny size, on one sentence played at several speeds."""

import sys
from inspect import signature
from pathlib import Path

import pytest
import soundfile
import torch
from hydra.utils import get_method

from tests.training.processes import execute_on_two_ranks
from tests.training.tiny_recipe import WITH_MOONSHINE, curve, overrides
from vlbr_torch import Codec, NeuralCodec, VlbrError
from vlbr_torch.audio.bands import to_bands
from vlbr_torch.io.storage import bundled, load_model
from vlbr_torch.parts import Parts
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.training.adaptation import adapt
from vlbr_torch.training.data.sampler import UNKNOWN
from vlbr_torch.training.main import open_run
from vlbr_torch.training.neural.codec import CodecTraining
from vlbr_torch.training.neural.recipe import Recipe

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


@pytest.fixture(scope="module")
def root(tmp_path_factory, speech):
    root = tmp_path_factory.mktemp("networks")
    (root / "speech").mkdir()
    for rate in (15200, 16000, 16800):
        soundfile.write(root / f"speech/{rate}.wav", speech[3200:21600].numpy(), rate)
        (root / f"speech/{rate}.txt").write_text("And you always")
    return root


@pytest.fixture(scope="module")
def model(root):
    return open_run(overrides(root, "one")).execute()


def weights(model, part):
    return Parts(load_model(model).parts)[part].state_dict()


def test_both_stages_learn_for_speech_that_is_held_out(root, speech):
    """The discriminator and small batches would make so short a run depend on its rounding."""
    longer = [
        "recognizer={steps:30,validations:15,sequence_weight:0.1}",
        "synthesizer={steps:30,validations:30,learning_rate:0.006}",
        "synthesizer.recipe={batch_size:8,weights:{waveform:1,adversarial:0,recognizer:0}}",
    ]
    codec = Codec.load(open_run([*overrides(root, "long"), *longer]).execute())
    for module, keys in {
        "recognizer": ("frame_loss", "sequence_loss"),
        "generator": ("spectrum", "voicing", "waveform", "features"),
    }.items():
        for key in keys:
            first, *_, last = curve(root / "long", module, f"valid/{key}").values()
            assert last < 0.8 * first, key
    message = codec.analyze(speech[3200:21600], 16000)
    assert codec.unpack(codec.pack(message)) == message and "ao" in message.phone_names


def test_each_loss_has_a_curve_from_its_start_and_validation_gives_audio(root, model):
    starts = {"spectrum": 0, "adversarial": 2, "discriminator": 2, "recognizer": 5}
    for name, start in starts.items():
        assert list(curve(root / "one", "generator", f"train/{name}")) == list(range(start, 8))
        assert list(curve(root / "one", "generator", f"valid/{name}")) == [3, 7]
    assert not curve(root / "one", "generator", "train/listener")
    for name in ("original", "step-4", "step-8"):
        audio, rate = soundfile.read(root / f"one/samples/1-{name}.wav")
        assert (len(audio), rate) == (64 * 160, 16000) and audio.any()


@pytest.mark.parametrize("pause_bias", [0, 100], ids=["recognised", "overruled"])
def test_a_training_step_sends_what_the_sender_does(second_model, speech, tmp_path, pause_bias):
    model, audio = NeuralCodec.load(second_model), speech[None, 8000:23360]
    model.recognizer.head.bias.data.view(2, -1, 2)[:, PAUSE] += pause_bias
    recipe = Recipe(1, 96, 0, 0, 0, [-5, -9], 0, 0, 39, {})
    transmission, prepared = recipe.draw_transmission(model.sizes, False), model.prepare(audio)
    batch = {key: values[None] for key, values in transmission._asdict().items()} | {
        "input_waveform": prepared.waveform,
        "input_bands": to_bands(prepared.features.mcep),
        "input_f0": prepared.features.f0,
        "states": torch.full((1, 96), UNKNOWN),
        "labels": torch.zeros(1, 96, 2, dtype=torch.long),
        "has_speech": torch.tensor([True]),
    }
    trained = CodecTraining(model, {}, recipe, None, tmp_path).send(batch).conditions
    sent = model.generator.conditions(model.encode(audio, rate_level=transmission.rate_levels[0]))
    assert sent.detail.any() and not sent.phones[..., PAUSE].all()
    for field in ("phones", "cents", "voice", "detail"):
        torch.testing.assert_close(getattr(trained, field), getattr(sent, field))


def test_a_killed_run_resumes_to_the_same_model_with_any_number_of_workers(
    root, model, monkeypatch
):
    step, steps = CodecTraining.training_step, []

    def counted(self, batch, index):
        steps.append(self.global_step)
        if steps == list(range(4)):
            raise OSError("killed")
        return step(self, batch, index)

    monkeypatch.setattr(CodecTraining, "training_step", counted)
    with pytest.raises(OSError, match="killed"):
        open_run(overrides(root, "killed")).execute()
    resumed = open_run([*overrides(root, "killed"), "data.workers=2"]).execute()
    assert steps[4:] == list(range(2, 8))
    assert load_model(resumed).identity == load_model(model).identity


def test_two_processes_train_the_model_that_one_does(root, monkeypatch):
    # Rounding picks SOAP's basis wherever a covariance is degenerate, so this uses its Adam alone.
    monkeypatch.setattr("vlbr_torch.training.neural.soap._WIDEST", 0)
    model = open_run(overrides(root, "adam")).execute()
    execute_on_two_ranks(overrides(root, "two"))
    for part in ("recognizer", "generator", "encoder"):
        one, two = weights(model, part), weights(root / "two/model", part)
        differences = torch.cat([(one[key] - two[key]).abs().flatten() for key in one])
        assert differences.mean() < 2e-3  # a step moves a weight by about 0.01


def test_moonshine_keeps_its_bytes_and_only_the_fusion_layers_learn_with_the_codec(root, speech):
    words = [*overrides(root, "fused"), *WITH_MOONSHINE, "coder.hsmm_from=general-1"]
    words += ["recognizer.steps=2", "synthesizer.steps=3", "synthesizer.generator.width=128"]
    folder = open_run(words).execute()
    parts, shipped = load_model(folder).parts, load_model("general-2").parts["recognizer"].tensors
    stored = parts["recognizer"].tensors
    of_moonshine = [key for key in stored if key.startswith("transformer.")]
    assert len(of_moonshine) > 10 and all(stored[key].equal(shipped[key]) for key in of_moonshine)
    assert list(curve(root / "fused", "generator", "train/listener")) == [1, 2]

    # Only the last stage rounds.
    (before,), (after,) = (root.glob(f"fused/stages/{x}-*") for x in ("recognizer", "synthesizer"))
    unrounded = load_model(after).parts["generator"].tensors["trunk.blocks.0.taps.weight"]
    rounded = parts["generator"].tensors["trunk.blocks.0.taps.weight"]
    assert (unrounded.dtype, rounded.dtype) == (torch.float32, torch.int8)
    before, after = weights(before, "recognizer"), weights(after, "recognizer")
    changed = {key.partition(".")[0] for key in before if not before[key].equal(after[key])}
    assert changed == {"summary", "fusion", "correction"}
    codec = Codec.load(folder, synthesizer="hsmm")
    assert codec.decode(codec.encode(speech[:8000], 16000)).any()


def test_the_recipe_for_single_words_runs_through(root, speech):
    words = ["experiment=general_3", *overrides(root, "words")[1:]]
    cut = "damaged:0,word_alone:0.3,shuffled:0.3"
    for stage in ("recognizer", "synthesizer"):
        words += [f"{stage}={{steps:2,validations:1}}", f"{stage}.augmentation={{{cut}}}"]
    codec = Codec.load(open_run(words).execute())
    assert codec.decode(codec.encode(speech[:8000], 16000)).any()
    with pytest.raises(VlbrError, match="word_alone and shuffled need alignments"):
        open_run([*words, "synthesizer.transcribed=false"]).execute()


def test_a_user_s_teacher_with_new_weights_is_asked_again(root, tmp_path):
    words = [line for line in overrides(root, "taught") if not line.startswith(("synth", "coder"))]
    words += ["stages=[align,recognizer]", "recognizer.steps=2", "recognizer.validations=0"]
    words += [f"recognizer.teacher={{_target_:tests.training.toy.TimeTeller,weights:{tmp_path}/w}}"]
    heads = []
    for shift in ("0", "100"):
        (tmp_path / "w").write_text(shift)
        heads.append(weights(open_run(words).execute(), "recognizer")["distill_head.weight"])
    assert heads[0].shape == (2, 16) and not heads[0].equal(heads[1])


def test_the_small_experiment_trains_a_user_s_backbones(root, speech, monkeypatch, request):
    request.addfinalizer(lambda: sys.modules.pop("my_nets", None))
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.setattr("vlbr_torch.training.neural.pretrained.load_model", None)  # no Moonshine
    keys = ("recognizer", "synthesizer.encoder", "synthesizer.generator")
    words = [
        *("experiment=small", f"data.root={root}/speech", f"cache={root}/cache"),
        *(f"output={root}/own", "trainer.enable_progress_bar=false", "data.workers=0"),
        *(f"{key}.backbone={{_target_:my_nets.Lstm,width:9}}" for key in keys),
        *(f"{stage}.steps=2" for stage in ("recognizer", "synthesizer")),
        *("align.flat_start=2", "align.mixtures=[1]", "synthesizer.recipe.batch_size=2"),
    ]
    folder = open_run(words).execute()
    codec = Codec.load(folder, trust=["my_nets"])
    assert len(codec.decode(codec.encode(speech, 16000))) == len(speech)
    with pytest.raises(VlbrError, match="width has no effect beside a backbone"):
        open_run([*words, "recognizer.network.width=8"]).execute()

    briefly = ["synthesizer={steps:2,recipe:{batch_size:2,frames:32,weights:{listener:0}}}"]
    adapt(root / "speech", root / "adapted", str(folder), trust=["my_nets"], settings=briefly)
    adapted = Codec.load(root / "adapted", trust=["my_nets"]).synthesizer
    torch.testing.assert_close(adapted.trunk.state_dict(), codec.synthesizer.trunk.state_dict())


@pytest.mark.parametrize("path", sorted(bundled("conf").glob("experiment/*")), ids=lambda p: p.stem)
def test_every_experiment_composes_and_its_stages_take_their_options(path):
    needed = dict.fromkeys(["adapt", "finetune", "small", "contexts"], "data.root=.")
    needed["custom"] = "custom.module={}"
    run = open_run([f"experiment={path.stem}", *needed.get(path.stem, "").split()])
    assert run.config["stages"]
    for stage in run.config["stages"]:
        options = dict(run.config[stage])
        signature(get_method(options.pop("_target_"))).bind(run, **options)
