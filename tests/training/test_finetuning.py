"""Going on from a trained model: under a user's losses, for one speaker, and with other labels."""

import re
import shutil

import pytest
import soundfile
import torch

from tests.training.tiny_recipe import BRIEFLY, curve
from vlbr_torch import Codec, NeuralCodec, VlbrError
from vlbr_torch.audio.files import read_audio
from vlbr_torch.coding.rate import Rates
from vlbr_torch.evaluation.compare import compare_runs
from vlbr_torch.evaluation.papers import cernak_neural
from vlbr_torch.evaluation.runs import open_runs
from vlbr_torch.evaluation.text_codec import TextCodec
from vlbr_torch.io.storage import load_model, save_model
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.training.adaptation import adapt
from vlbr_torch.training.main import open_run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


class Quieter(torch.nn.Module):
    """Asks for less gain than the target has. Its own weight would rather give that up."""

    def __init__(self, nepers):
        super().__init__()
        self.nepers, self.dropout = torch.nn.Parameter(torch.tensor(nepers)), torch.nn.Dropout()

    def forward(self, decoded, target):
        assert not (self.dropout.training or self.nepers.requires_grad)
        assert decoded.f0.shape == target.f0.shape and decoded.hop == target.hop == 160
        assert decoded.aperiodicity.shape == target.aperiodicity.shape
        return (decoded.mcep[..., 0] - target.mcep[..., 0] + self.nepers).abs().mean(1)


class Scalar(torch.nn.Module):
    def forward(self, decoded, target):
        return decoded.mcep.mean()


@pytest.fixture(scope="module")
def root(tmp_path_factory, speech):
    root = tmp_path_factory.mktemp("finetuning")
    for folder in ("untranscribed", "transcribed"):
        (root / folder).mkdir()
        for rate in (15200, 16000, 16800):
            soundfile.write(root / f"{folder}/{rate}.wav", speech[3200:21600].numpy(), rate)
    for rate in (15200, 16000, 16800):
        (root / f"transcribed/{rate}.txt").write_text("And you always")
    return root


@pytest.fixture
def finetune(root, second_model):
    def execute(*overrides, name="run"):
        words = ["experiment=finetune", f"data.root={root}/untranscribed", f"cache={root}/cache"]
        words += [f"output={root}/{name}", f"base.model={second_model}", *BRIEFLY]
        words += ["trainer.enable_progress_bar=false", "synthesizer.losses.listener.weight=0"]
        return open_run([*words, *overrides]).execute()

    return execute


def test_a_user_s_loss_moves_the_model_which_then_needs_no_trust(
    finetune, root, second_model, speech
):
    mine = f"synthesizer.losses.mine={{_target_:{__name__}.Quieter,nepers:3.0,weight:20}}"
    faster = "synthesizer.steps=6", "synthesizer.learning_rate=0.03"
    folder = finetune(mine, "~synthesizer.losses.pitch", *faster, name="mine")
    assert list(curve(root / "mine", "generator", "train/mine")) == list(range(6))
    assert not curve(root / "mine", "generator", "train/pitch")

    base, tuned = NeuralCodec.load(second_model), NeuralCodec.load(folder)
    tokens = base.encode(speech[None, 8000:24000], rate_level=0)
    gains = [
        model.generator.generate(tokens.to_messages())[0].mcep[:, 0] for model in (base, tuned)
    ]
    assert (gains[0] - gains[1]).median() > 0.5
    (stream,) = tuned.pack(tuned.encode(speech[None, 8000:24000]))
    assert Codec.load(folder).decode(stream).any()
    with pytest.raises(VlbrError):
        base.unpack([stream])


def test_fine_tuning_has_the_losses_that_finish_the_recipe_from_its_first_step():
    recipe = open_run(["experiment=general_3"]).config["synthesizer"]
    recipe["losses"]["recognizer"]["weight"] = 0  # it needs transcripts
    recipe["losses"]["adversarial"]["weight"] = 0  # as in `general_3_finish`
    recipe["losses"]["listener"]["every"] = 1  # of a small batch, it reads all
    for experiment in ("finetune", "adapt"):
        stage = open_run([f"experiment={experiment}", "data.root=."]).config["synthesizer"]
        assert stage["recipe"]["log_prices"] == recipe["recipe"]["log_prices"]
        assert {name: {"start": 0} | loss for name, loss in stage["losses"].items()} == {
            name: loss | {"start": 0} for name, loss in recipe["losses"].items()
        }


REFUSED = {
    f"losses.mine={{_target_:{__name__}.Scalar}}": "losses.mine must give one value for each",
    f"losses.loss={{_target_:{__name__}.Scalar}}": "another curve has this name",
    "losses.pitch.start=1": "losses.pitch: weight must be finite, and start from 0",
    "recipe.weights.pich=1": "no such loss; did you mean pitch?",
    "recipe.weights.listener=3": "recipe.weights.listener and losses.listener.weight differ",
    "generator.width=24": "generator whose width is 16, and cannot make that 24",
    "frozen=[encodr.*]": "no weight's name matches encodr.*",
}


@pytest.mark.parametrize("line", REFUSED)
def test_a_bad_setting_gets_one_line(finetune, line):
    with pytest.raises(VlbrError, match=re.escape(REFUSED[line])):
        finetune(f"synthesizer.{line}")


def test_the_first_generation_is_refused(finetune, root, tiny_model, tmp_path):
    with pytest.raises(VlbrError, match="'hybrid', which cannot be trained here"):
        finetune(f"base.model={tiny_model}")
    with pytest.raises(VlbrError, match="general-2's design"):
        adapt(root / "untranscribed", tmp_path / "mine", str(tiny_model))


def test_a_stage_runs_again_when_the_model_that_it_builds_on_changes(
    finetune, second_model, tmp_path
):
    parts = load_model(second_model).parts
    for bitrate in (300, 500):
        save_model(tmp_path / "base", "base", parts | {"rates": Rates(bitrate, 485).to_part()})
        folder = finetune(f"base.model={tmp_path}/base")
        assert load_model(folder).parts["rates"].config["bitrate"] == bitrate


def test_adapting_changes_the_voice_and_not_the_codes(second_model, speech, tmp_path):
    recording = tmp_path / "me = [1].wav"
    soundfile.write(recording, speech.numpy(), 16000)
    adapt(recording, tmp_path / "mine", str(second_model), settings=BRIEFLY)
    base, mine = Codec.load(second_model), Codec.load(tmp_path / "mine")
    message, own = (codec.analyze(speech[:16000], 16000) for codec in (base, mine))
    assert own.detail == message.detail and own.voices[0].vector == message.voices[0].vector
    assert mine.pack(own) != base.pack(message)
    assert not torch.equal(mine.synthesize(own), base.synthesize(message))

    soundfile.write(recording, speech[:9000].numpy(), 16000)
    with pytest.raises(VlbrError, match="under 3 s"):
        adapt(recording, tmp_path / "short", str(second_model))
    assert not (tmp_path / "short").exists()


def test_the_context_set_decides_which_labels_are_sent(finetune, root, speech):
    speech = speech[3200:21600]
    proposed = finetune("context=proposed", "synthesizer.recipe.live=0")
    codec = Codec.load(proposed)
    message = codec.unpack(codec.encode(speech, 16000, 1000))
    assert len(message.syllables) == len(syllabify(message.phones)) > 0
    assert codec.synthesizer.labels.weight.any()

    shutil.copytree(proposed, root / "proposed")
    baseline = Codec.load(finetune("context=baseline", f"base.model={root}/proposed"))
    assert baseline.analyze(speech, 16000, 1000).syllables == ()

    aligned = [f"data.root={root}/transcribed", "data.transcribed=true", "data.validation=[15200]"]
    aligned += ["+align=monophone", "align={flat_start:2,mixtures:[1],max_misfit:1000}"]
    aligned += ["stages=[align,base,synthesizer]", "synthesizer={transcribed:true,validations:0}"]
    aligned += ["data.test=[16800]"]
    conventional = Codec.load(finetune("context=conventional", *aligned, name="text"))
    with pytest.raises(VlbrError, match="need the text"):
        conventional.encode(speech, 16000)
    spoken = conventional.compose("A record to record.")
    assert {stress for stress, _ in spoken.syllables} == {0, 1}
    assert len(conventional.decode(conventional.pack(spoken))) == spoken.samples
    errors = cernak_neural.measure(root / "text", "valid")
    assert len(errors) == 4 and all(0 < value < 40 for (value,) in errors.values())
    runs = open_runs([root / "text"])
    assert 0 < compare_runs(runs).values["text"]["bits_per_second"][0] < 1000
    with_text = TextCodec(runs["text"], "cpu")
    ((utterance, _),) = with_text.test
    sent = conventional.unpack(with_text.encode(utterance, read_audio(utterance.path)))
    assert len(sent.syllables) == sum(sent.vowels) > 0

    with pytest.raises(VlbrError, match=r"\.wav: context=conventional needs the text"):
        finetune("context=conventional")
    with pytest.raises(VlbrError, match="takes the factors of baseline"):
        finetune("context=proposed", "context.factors=[phone]")
