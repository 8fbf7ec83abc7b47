"""Training the second generation: its speech, its teacher, its optimiser and its stages."""

import pytest
import soundfile
import torch

from vlbr_torch import Codec, VlbrError
from vlbr_torch.audio.bands import loudness
from vlbr_torch.io.storage import load_model
from vlbr_torch.training.adaptation import adapt
from vlbr_torch.training.data import distortion
from vlbr_torch.training.data.spans import SpanDataset, speech_spans
from vlbr_torch.training.main import open_run
from vlbr_torch.training.neural.gen2.scenes import Augmentation, Scenes
from vlbr_torch.training.neural.gen2.teacher import TeacherFeatures
from vlbr_torch.training.neural.soap import Soap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")

TEACHER = {"_target_": "tests.training.toy.TimeTeller"}
TRANSFORMER = "vlbr_torch.models.neural.moonshine.MoonshineEncoder"
LISTENER = "tests.training.toy.Listener"


@pytest.fixture(scope="module")
def root(tmp_path_factory, speech):
    root = tmp_path_factory.mktemp("second")
    for folder in ("speech", "noises"):
        (root / folder).mkdir()
    for rate in (15200, 16000, 16800):
        padded = torch.nn.functional.pad(speech[3200:21600], (16000, 0))
        soundfile.write(root / f"speech/{rate}.wav", padded.numpy(), rate)
        if rate != 16800:
            (root / f"speech/{rate}.txt").write_text("And you always")
    soundfile.write(root / "noises/hiss.wav", 0.1 * torch.randn(8000).numpy(), 16000)
    return root


def run_of(root, name, *others):
    words = ["experiment=general_2", f"data.root={root}", f"cache={root}/cache", "logger=none"]
    words += [f"output={root}/{name}", "data.corpora=[{path:speech,transcribed:partly}]"]
    words += [
        "data.validation=[15200]",
        "data.workers=0",
        "align.flat_start=1",
        "align.mixtures=[1]",
    ]
    own = "untaught=[]", "network.width=16", "network.lags=[1]", "frames=32", "batch_size=2"
    own += (
        "augmentation.noises=noises",
        "augmentation.rooms=null",
        f"teacher._target_={TEACHER['_target_']}",
    )
    words += [f"recognizer.{each}" for each in own]
    own = "generator.width=16", "encoder.width=16", "entropy_width=8", "generator.detail_depth=9"
    words += [f"synthesizer.{each}" for each in (*own, "recipe.batch_size=2", "recipe.frames=32")]
    words += ["~listen.module.listener.layers", f"listen.module.listener._target_={LISTENER}"]
    own = f"_target_={TRANSFORMER}", "width=16", "heads=2"
    words += [f"++fusion.transformer.{each}" for each in own]
    for stage in ("recognizer", "synthesizer", "finish", "listen", "joint", "fusion", "final"):
        words += [
            f"{stage}.steps=2",
            f"{stage}.validations=1",
            f"{stage}.datamodule.validation_batches=1",
        ]
    return open_run([*words, *others])


@pytest.fixture(scope="module")
def dataset(root):
    run = run_of(root, "data")
    return SpanDataset(run.corpus, speech_spans(run.corpus, run.utterances("train")))


def scenes_of(root, dataset, kind):
    torch.manual_seed(0)
    shares = [float(kind == each) for each in range(5)]
    scenes = Scenes(Augmentation(*shares, 0.0, root / "noises"), root)
    return [scenes.draw(dataset, 96, True) for _ in range(4)]


def test_a_span_leaves_out_the_silence_and_a_stretch_stays_in_it(dataset):
    span, frames, stored = dataset.draw(400)
    assert 70 <= span.first <= 110 and span.frames < 400
    assert frames.tolist() == [at % span.frames for at in range(400)]
    assert torch.equal(stored["f0"], span.place.read()["f0"][span.first + frames])


def test_damage_is_in_the_input_alone(root, dataset):
    for scene in scenes_of(root, dataset, 0):
        assert torch.equal(scene.f0, scene.span.read()["f0"][scene.frames])
        assert (scene.heard - scene.clean).abs().mean() > 0.01


def test_a_band_limit_is_in_the_target_too(root, dataset):
    tops = [scene.clean[:, -1].mean() for scene in scenes_of(root, dataset, 1)]
    assert max(tops) < min(each.clean[:, -1].mean() for each in scenes_of(root, dataset, 5)) - 1


def test_a_higher_voice_keeps_its_frames_in_step(root, dataset):
    for scene in scenes_of(root, dataset, 2):
        before = scene.span.read()["f0"][scene.frames]
        assert 1.08 < (scene.f0 / before)[scene.f0 * before > 0].median() < 1.48


def test_a_whisper_has_no_pitch_and_a_noise_has_silence_as_its_target(root, dataset):
    for scene in scenes_of(root, dataset, 3):
        spoken = scene.span.read()["f0"][scene.frames]
        assert not scene.f0.any() and (scene.heard_f0 / spoken).sub(1).abs().lt(0.05).sum() < 4
    for scene in scenes_of(root, dataset, 4):
        assert loudness(scene.clean).max() < -15 and (scene.states(None) < 2).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_telephone_codec_does_not_delay(speech, seed):
    torch.manual_seed(seed)
    narrow = distortion.band_limit(speech[8000:16000], 3400)
    assert (distortion.telephone_codec(narrow) - narrow).norm() < 0.4 * narrow.norm()


def test_the_teachers_frames_are_brought_to_the_right_times(dataset, tmp_path):
    teacher, span = TeacherFeatures(tmp_path, TEACHER), dataset.spans[0]
    teacher.prepare([span])
    frames = torch.arange(10, 80, 2)
    torch.testing.assert_close(teacher.read(span, frames)[:, 0], frames + 0.5, atol=0.05, rtol=0)


def test_soap_is_adam_for_a_vector_and_beats_it_on_correlated_inputs():
    def final_loss(make, shape):
        torch.manual_seed(0)
        turn = torch.linalg.qr(torch.randn(12, 12))[0]
        x = torch.randn(64, 12) * torch.logspace(0, -2, 12) @ turn
        y, weight = x @ torch.randn(12, 24), torch.zeros(shape, requires_grad=True)
        optimizer = make([weight], 0.1, weight_decay=0.0)
        for step in range(120):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 120)
            optimizer.zero_grad()
            (loss := (x @ weight.view(24, 12).T - y).square().mean()).backward()
            optimizer.step()
        return loss.item()

    def adam(*given, **options):
        return torch.optim.AdamW(*given, betas=(0.9, 0.98), eps=1e-9, **options)

    assert final_loss(Soap, (288,)) == pytest.approx(final_loss(adam, (288,)), rel=0.01)
    assert final_loss(Soap, (24, 12)) < 0.3 * final_loss(adam, (24, 12))


def test_the_experiment_makes_a_codec(root, speech):
    codec = Codec.load(run_of(root, "whole").execute())
    message = codec.analyze(speech[:16000], 16000, 900)
    assert message.generation == 2 and codec.unpack(codec.pack(message)) == message
    assert codec.recognizer.options["teacher_width"] == 2
    assert (root / "whole/samples/0-step-2.wav").is_file()


def test_the_recogniser_learns_with_the_codec_only_if_the_recipe_weighs_it(root):
    learned, kept = (
        load_model(run_of(root, "whole", *overrides).execute()).parts["recognizer"].tensors
        for overrides in ([], [f"{x}.recipe.weights.recognizer=0" for x in ("joint", "final")])
    )
    changed = {name.split(".")[0] for name in kept if not torch.equal(kept[name], learned[name])}
    assert changed == {"trunk", "head", "summary", "fusion", "correction"}


@pytest.mark.parametrize(
    ("override", "problem"),
    [
        ("recognizer.untaught=[other]", "other is not among"),
        ("recognizer.augmentation.noises=none", "none: no such folder"),
        ("recognizer.augmentation.damaged=0.9", "shares"),
        ("synthesizer.generator.detail_depth=65", "holds 64 codes"),
        ("listen.recipe.weights.listener=0", "both or neither"),
    ],
)
def test_bad_settings_get_one_line(root, override, problem):
    with pytest.raises(VlbrError, match=problem):
        run_of(root, "whole", override).execute()


def test_adapting_changes_the_voice_and_not_the_codes(root, second_model, speech, tmp_path):
    adapt(root / "speech", tmp_path / "mine", str(second_model), steps=2)
    base, mine = Codec.load(second_model), Codec.load(tmp_path / "mine")
    message, own = (codec.analyze(speech[:16000], 16000) for codec in (base, mine))
    assert own == message and mine.pack(own) != base.pack(message)
    assert not torch.equal(mine.synthesize(own), base.synthesize(message))
