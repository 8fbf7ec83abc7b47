"""Steps of every stage that uses a Trainer, on the simulated GPU, and how often they wait."""

import pytest
import soundfile

from tests.training.tiny_recipe import BRIEFLY, WITH_MOONSHINE, overrides, places
from vlbr_torch import Codec, VlbrError
from vlbr_torch.training.adaptation import adapt
from vlbr_torch.training.main import open_run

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


def test_the_networks(gpu, steps, root, speech):
    short = [f"{stage}.steps=2" for stage in ("recognizer", "synthesizer")]
    starts = [f"synthesizer.losses.{name}.start=0" for name in ("listener", "recognizer")]
    through_ops = "recognizer.sequence_weight=0.1", "synthesizer.recipe.weights.waveform=0.1"
    on_device = f"trainer.accelerator={gpu.device.type}"
    words = [*overrides(root, "networks"), *WITH_MOONSHINE, *short, *starts, *through_ops]
    model = open_run([*words, on_device, "logger=none"]).execute()
    # The one wait counts the calls in a batch, for the fused recogniser.
    assert_few_waits(steps, {"BaumWelch": 0, "RecognizerTraining": 1, "CodecTraining": 1})
    assert Codec.load(model).analyze(speech[:8000], 16000).samples == 8000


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
