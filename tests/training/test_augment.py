"""What the sender is given in training, and what it should make of that."""

from pathlib import Path

import pytest
import soundfile
import torch
from torch.linalg import vector_norm
from torch.utils.data import default_collate

from vlbr_torch import VlbrError
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.bands import loudness, to_bands
from vlbr_torch.training.data import distortion
from vlbr_torch.training.data.augment import Augmentation, Augmenter
from vlbr_torch.training.data.batch import Examples, collate, render
from vlbr_torch.training.data.sampler import Stretch

ANALYZER, FRAMES = Analyzer(160, 39, "adaptive", 21), 96


def stretch_of(waveform):
    """Its states count the frames, and each word has 16."""
    features, frames = ANALYZER(waveform), torch.arange(len(waveform) // 160)
    stored = features.mcep, features.f0, features.aperiodicity
    labels = frames[:, None].expand(-1, 2)
    return Stretch(waveform.view(-1, 160), *stored, frames, labels, frames // 16)


@pytest.fixture(scope="module")
def stretch(speech):
    return stretch_of(speech[8000 : 8000 + 160 * 136])


def plans(stretch, count=4, root=Path(), **settings):
    torch.manual_seed(0)
    augmenter = Augmenter(Augmentation(**settings), FRAMES, root)
    return [augmenter(stretch) for _ in range(count)]


def rendered(plans):
    return [Examples(*row) for row in zip(*render(collate(plans), ANALYZER), strict=True)]


def examples(*arguments, **settings):
    return rendered(plans(*arguments, **settings))


def applied(effect, waveform, *arguments):
    return default_collate([effect]).apply(waveform[None], *arguments)[0]


def test_an_example_does_not_depend_on_the_rest_of_its_batch(stretch):
    shares = dict.fromkeys(Augmentation().probabilities, 0.06) | {"band_limited": 0.2}
    drawn = plans(stretch, 24, **shares, perturbation=0.5, widened=False)
    for plan, together in zip(drawn, rendered(drawn), strict=True):
        (alone,) = rendered([plan])
        torch.testing.assert_close(alone.input_waveform, together.input_waveform, atol=1e-3, rtol=0)
        assert (alone.input_bands - together.input_bands).abs().mean() < 0.02
        assert (alone.target_bands - together.target_bands).abs().mean() < 0.02


def test_only_the_changed_stretches_are_analysed_and_all_at_once(stretch, monkeypatch):
    drawn, shapes, analyse = plans(stretch, 8, damaged=0.5), [], Analyzer.__call__
    monkeypatch.setattr(Analyzer, "__call__", lambda *a: shapes.append(a[1].shape) or analyse(*a))
    unchanged = [example.input_bands.equal(example.target_bands) for example in rendered(drawn)]
    assert 0 < sum(unchanged) < 8 and shapes == [(8 - sum(unchanged), 160 * FRAMES)]


def test_validation_speech_is_left_as_it_is(stretch):
    augmenter = Augmenter(Augmentation(damaged=1, perturbation=1), FRAMES, Path())
    (example,) = rendered([augmenter(stretch, augmented=False)])
    assert example.input_waveform.equal(stretch.waveform[:FRAMES].flatten())
    assert example.input_bands.equal(example.target_bands) and not example.is_perturbed


def test_damage_is_in_the_input_alone(stretch, tmp_path):
    soundfile.write(tmp_path / "hiss.wav", 0.1 * torch.randn(8000).numpy(), 16000)
    for example in examples(stretch, root=tmp_path, damaged=1, noises=Path(), rooms=Path()):
        torch.testing.assert_close(example.target_bands, to_bands(stretch.mcep[:FRAMES]))
        assert example.target_waveform.equal(stretch.waveform[:FRAMES].flatten())
        assert (example.input_bands - example.target_bands).abs().mean() > 0.01


@pytest.mark.parametrize("widened", [False, True])
def test_a_band_limit_is_in_the_target_too_unless_that_is_widened(stretch, widened):
    top = to_bands(stretch.mcep[:FRAMES])[:, -1].mean()
    for example in examples(stretch, band_limited=1, widened=widened):
        assert example.input_bands[:, -1].mean() < top - 1
        assert (example.target_bands[:, -1].mean() < top - 1) != widened


def test_a_higher_voice_keeps_its_states_and_labels_in_step(stretch):
    for example in examples(stretch, higher=1):
        before = stretch.f0[example.states]
        speed = (example.target_f0 / before)[example.target_f0 * before > 0].median().item()
        assert speed > 1.08 and speed == pytest.approx(
            int(example.states[-1]) / (FRAMES - 1), abs=0.03
        )
        assert example.labels[:, 0].equal(example.states)


def test_a_whisper_has_no_pitch_and_a_noise_has_silence_as_its_target(stretch):
    for example in examples(stretch, whispered=1):
        has_the_pitch = (example.input_f0 / stretch.f0[:FRAMES] - 1).abs() < 0.05
        assert not example.target_f0.any() and has_the_pitch.sum() < 4
    for example in examples(stretch, no_speech=1):
        assert loudness(example.target_bands).max() < -15 and (example.states < 2).all()
        assert example.input_waveform.any() and not example.has_speech


def test_another_speaker_is_in_the_input_and_the_target_alike(stretch):
    for example in examples(stretch, perturbation=1):
        assert example.input_bands.equal(example.target_bands) and example.is_perturbed
        assert not example.target_f0.equal(stretch.f0[:FRAMES])


def test_every_change_is_finite_on_digital_silence():
    silence = stretch_of(torch.zeros(160 * 136))
    for name in Augmentation().probabilities:
        for example in examples(silence, 2, perturbation=1, **{name: 1}):
            assert all(values.isfinite().all() for values in example)


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"damaged": 0.9, "higher": 0.2}, "add up to more than 1"),
        ({"perturbation": 2}, "perturbation goes from 0 to 1"),
        ({"noises": Path("none")}, "none: no such folder"),
    ],
)
def test_bad_settings_get_one_line(stretch, settings, problem):
    with pytest.raises(VlbrError, match=problem):
        examples(stretch, **settings)


@pytest.mark.parametrize("subtype", [None, "GSM610", "G721_32"])
def test_a_telephone_codec_does_not_delay(speech, subtype):
    torch.manual_seed(0)
    narrow = applied(distortion.BandLimit.draw(3400), speech[8000:16000])
    coded = applied(distortion.Telephone.draw(), narrow, subtype)
    assert vector_norm(coded - narrow) < 0.4 * vector_norm(narrow)


def test_mu_law_is_as_noisy_as_libsndfile_s(speech):
    narrow = applied(distortion.BandLimit.draw(3000), speech[8000:16000])
    telephone = distortion.Telephone(torch.tensor([0.3]))
    ours, theirs = (vector_norm(applied(telephone, narrow, s) - narrow) for s in (None, "ULAW"))
    assert 0.85 < ours / theirs < 1.15


def test_a_silent_noise_adds_nothing(speech):
    noise = distortion.Noise(distortion.Sound.plain(0 * speech), distortion.Mix.draw(2, 22))
    assert applied(noise, speech).equal(speech)


def test_distortions_do_what_they_say(speech):
    def decibels(x, low=0, high=8000):
        return 10 * torch.fft.rfft(x)[4 * low : 4 * high].abs().square().sum().log10()

    torch.manual_seed(0)
    for _ in range(5):
        noise = distortion.Noise(distortion.Sound.coloured(len(speech)), distortion.Mix.draw(5, 35))
        noisy = applied(noise, speech)
        assert 4.9 < decibels(speech) - decibels(noisy - speech) < 35.1
        hum = applied(distortion.Hum.draw(), speech) - speech
        assert decibels(hum, 45, 490) > decibels(hum) - 0.1
        narrow = applied(distortion.BandLimit.draw(7000), speech)
        assert decibels(narrow, 7700) < decibels(speech, 7700) - 19
        assert applied(distortion.Clipping.draw(), speech).abs().max() < 0.71 * speech.abs().max()
        echo = applied(distortion.Room.draw(), torch.eye(1, 16000)[0])
        assert echo.argmax() == 0 and echo[0] < 0.99
        assert vector_norm(echo) == pytest.approx(1, abs=1e-3)
