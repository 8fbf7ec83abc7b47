"""Steps of every stage that uses a Trainer, on the simulated GPU, and how often they wait."""

from pathlib import Path

import pytest
import soundfile
import torch
from pytorch_lightning.utilities import move_data_to_device

from tests.training.test_augment import ANALYZER, stretch_of
from tests.training.tiny_recipe import BRIEFLY, WITH_MOONSHINE, overrides, places
from vlbr_torch import Codec, VlbrError
from vlbr_torch.training.adaptation import adapt
from vlbr_torch.training.data import distortion
from vlbr_torch.training.data.augment import Augmentation, Augmenter
from vlbr_torch.training.data.batch import collate, render
from vlbr_torch.training.main import open_run
from vlbr_torch.training.neural.codec import CodecTraining
from vlbr_torch.training.neural.module import trainable_weights
from vlbr_torch.training.neural.recognizer import RecognizerTraining

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


@pytest.fixture(scope="module")
def root(tmp_path_factory, speech):
    root = tmp_path_factory.mktemp("gpu")
    (root / "speech").mkdir()
    for rate in (15200, 16000, 16800):
        soundfile.write(root / f"speech/{rate}.wav", speech[3200:21600].numpy(), rate)
        (root / f"speech/{rate}.txt").write_text("And you always")
    return root


def train(gpu, root, experiment, *others):
    words = [f"experiment={experiment}", *places(root, experiment), "data.validation=[]"]
    words += [f"trainer.accelerator={gpu.device.type}", "align.flat_start=1", "align.mixtures=[2]"]
    return open_run([*words, *others]).execute()


def assert_few_waits(steps, most):
    """Lightning also reads each figure that is logged. The first step takes constants along."""
    assert steps.keys() == most.keys()
    for name, each in steps.items():
        for waits in each[1:]:
            own = [wait for wait in waits if "apply_func.py" not in wait]
            assert len(own) <= most[name] and len(waits) <= len(own) + 12, (name, waits)


@pytest.fixture
def copies(gpu, monkeypatch):
    """The copies in each call of a module's losses, of which a CUDA graph could record none."""
    found = {}
    for kind in RecognizerTraining, CodecTraining:

        def watched(module, batch, losses=kind.losses):
            with gpu.traffic() as traffic:
                terms = losses(module, batch)
                if module.training:
                    weights = trainable_weights(module)
                    torch.autograd.grad(terms["loss"], weights, retain_graph=True)
            found.setdefault(type(module), []).append(traffic.uploads + traffic.downloads)
            return terms

        monkeypatch.setattr(kind, "losses", watched)
    return found


def test_the_networks(gpu, steps, copies, root, speech):
    each_stage = "steps=3", "validations=1", "augmentation={damaged:0.7,whispered:0}"
    short = [f"{stage}.{key}" for stage in ("recognizer", "synthesizer") for key in each_stage]
    late = "listener", "adversarial", "recognizer"
    starts = [f"synthesizer.losses.{name}.start=0" for name in late]
    through_ops = "recognizer.sequence_weight=0.1", "synthesizer.recipe.weights.waveform=0.1"
    on_device = f"trainer.accelerator={gpu.device.type}"
    words = [*overrides(root, "networks"), *WITH_MOONSHINE, *short, *starts, *through_ops]
    words += ["synthesizer.recipe={wrong_phones:0.5,missing_phones:0.5}"]
    with_bar = "trainer={enable_progress_bar:true,checkpoint_steps:100}"
    model = open_run([*words, "trainer=gpu", on_device, with_bar]).execute()
    # The first step takes constants along, and the last validates.
    assert steps["RecognizerTraining"][1] + steps["CodecTraining"][1] == []
    assert copies[RecognizerTraining][1] + copies[CodecTraining][1] == []
    assert_few_waits({"BaumWelch": steps["BaumWelch"]}, {"BaumWelch": 0})
    assert Codec.load(model).analyze(speech[:8000], 16000).samples == 8000


def test_every_augmentation_gives_the_cpu_s_batch_without_a_wait(gpu, speech):
    shares = dict.fromkeys(Augmentation().probabilities, 0.05) | {"band_limited": 0.25}
    settings = Augmentation(**shares | {"damaged": 0.25}, perturbation=1, widened=False)
    augmenter, stretch = Augmenter(settings, 16, Path()), stretch_of(speech[8000:13120])
    torch.manual_seed(0)
    plan = collate([augmenter(stretch) for _ in range(160)])
    assert {type(group.effect) for group in plan.voice + plan.damage} == set(distortion.ORDER)
    moved = move_data_to_device(plan, gpu.device)
    render(moved, ANALYZER)  # takes the constants along
    with gpu.traffic() as traffic:
        examples = render(moved, ANALYZER)
    assert not traffic.waits and traffic.kernels < 1500
    expected = render(plan, ANALYZER)
    for name in ("input_waveform", "target_waveform"):
        on_device = getattr(examples, name).cpu()
        torch.testing.assert_close(on_device, getattr(expected, name), atol=1e-3, rtol=0)
    assert (examples.input_bands.cpu() - expected.input_bands).abs().mean() < 0.01


def test_adapting(gpu, steps, root, second_model, tmp_path):
    adapt(root / "speech", tmp_path / "mine", str(second_model), str(gpu.device), settings=BRIEFLY)
    assert_few_waits(steps, {"CodecTraining": 0})
    assert Codec.load(tmp_path / "mine").model.identity != Codec.load(second_model).model.identity


def test_the_triphones(gpu, steps, root, speech):
    small = "features.order=12", "recognizer.settings.cepstra=13", "recognizer.mixtures=[1]"
    model = train(gpu, root, "tokuda", *small)
    assert_few_waits(steps, {"BaumWelch": 0})
    assert Codec.load(model).analyze(speech[:4000], 16000).samples == 4000


def test_the_hsmm_voice(gpu, steps, root):
    small = "features.order=4", "features.bands=2", "monophones.every=1", "average.min_phones=8"
    once = (f"{stage}.iterations=1" for stage in ("monophones", "average", "synthesizer"))
    train(gpu, root, "cernak", *small, *once, "speaker=null", "synthesizer.splits=[train]")
    assert_few_waits(steps, {"BaumWelch": 0, "Reestimation": 6})
    assert all("apply_func.py" in wait for wait in steps["Reestimation"][1])  # before CMLLR


def test_a_trainer_s_device_without_float64_is_refused_before_any_work(gpu, steps, root, tmp_path):
    gpu.float64 = False
    with pytest.raises(VlbrError, match=r"^trainer: device .* has no float64.*$"):
        train(gpu, root, "tokuda", f"output={tmp_path}/run")
    assert not (tmp_path / "run").exists()
