"""Single words, held and high voices, steps of level, and phones that are sent wrong."""

import pytest
import torch
from torch.nn import functional

from tests.training.test_augment import ANALYZER, FRAMES, examples, stretch_of
from vlbr_torch.audio.bands import DB, loudness, to_bands
from vlbr_torch.message import Sizes
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.training.data.sampler import NO_WORD, frame_words
from vlbr_torch.training.main import open_run
from vlbr_torch.training.neural.phone_errors import with_errors
from vlbr_torch.training.neural.recipe import Recipe


@pytest.fixture(scope="module")
def stretch(speech):
    """Each of its words has 16 frames."""
    return stretch_of(speech[8000 : 8000 + 160 * FRAMES])


def test_frames_are_numbered_by_their_word():
    words = ("a", 1, 2), ("bee", 2, 4), ("a", 5, 6)
    alignment = Alignment(160, (0, 1, 2, 3, 0, 1), (2, 1, 2, 1, 1, 2), words=words)
    assert frame_words(alignment).tolist() == [NO_WORD, NO_WORD, 0, 1, 1, 1, NO_WORD, 2, 2]


def test_a_word_alone_is_whole_and_has_silence_or_a_background_around_it(stretch):
    backgrounds = set()
    for example in examples(stretch, 8, word_alone=1):
        is_word = example.states >= STATES
        frames = is_word.nonzero()[:, 0]
        assert len(frames) == 16 and frames[0] % 16 == 0
        target = example.target_waveform.view(-1, 160)
        assert target[frames[1:-1]].equal(stretch.waveform[frames[1:-1]])
        assert not target[~is_word].any() and not example.target_f0[~is_word].any()
        assert loudness(example.target_bands)[[0, -1]].max() < -13
        backgrounds.add(bool(example.input_waveform[:160].any()))
    assert backgrounds == {False, True}


def test_shuffled_words_keep_their_own_samples_and_states(stretch):
    shuffles = examples(stretch, shuffled=1)
    assert len({tuple(example.states.tolist()) for example in shuffles}) > 2
    for example in shuffles:
        assert example.states.sort().values.equal(stretch.states)
        assert (example.states.view(-1, 16).diff() == 1).all()
        words = example.input_waveform.view(-1, 16, 160)
        assert words[:, 1:-1].equal(stretch.waveform[example.states].view_as(words)[:, 1:-1])


@pytest.mark.parametrize("change", ["word_alone", "shuffled"])
def test_speech_without_an_alignment_is_not_cut(stretch, change):
    unaligned = stretch._replace(words=torch.full((FRAMES,), NO_WORD))
    (example,) = examples(unaligned, 1, **{change: 1})
    assert example.input_waveform.equal(stretch.waveform.flatten())


def test_a_held_vowel_keeps_its_pitch_and_its_level(stretch):
    for example in examples(stretch, held_vowel=1):
        vowel = example.states.mode().values
        held = (example.states == vowel).nonzero()[4:-4, 0]
        assert len(held) + 8 >= FRAMES // 4
        assert (example.input_f0[held] / stretch.f0[vowel] - 1).abs().max() < 0.06
        change = loudness(example.input_bands[held]) - loudness(to_bands(stretch.mcep[vowel]))
        assert DB * change.abs().max() < 3


def test_a_high_note_is_a_target_among_speech_or_silence(stretch):
    is_alone, peaks = set(), []
    for example in examples(stretch, 16, high_note=1):
        vowel = example.states[example.states >= STATES].mode().values
        held = (example.states == vowel).nonzero()[4:-4, 0]
        note = example.input_waveform.view(-1, 160)[held].flatten()
        peaks.append(torch.fft.rfft(note, 16000).abs().argmax())  # a bin for each hertz
        assert example.has_speech and example.target_bands.equal(example.input_bands)
        assert example.target_f0.equal(example.input_f0)
        is_alone.add(len(example.states[example.states >= STATES].unique()) == 1)
    assert is_alone == {False, True}
    # In a few, the noise in a low first formant is stronger than any harmonic.
    assert (torch.stack(peaks) > 430).float().mean() > 0.7


def test_a_much_higher_voice_has_higher_formants_and_the_same_timing(stretch):
    def centroid(bands):
        return ((2 * bands[stretch.f0 > 0]).softmax(1) @ torch.arange(40.0)).mean()

    for example in examples(stretch, much_higher=1):
        f0 = ANALYZER(example.target_waveform).f0
        assert 290 < f0[f0 > 0].median() < 460 and example.states.equal(stretch.states)
        assert centroid(example.target_bands) > 1.05 * centroid(to_bands(stretch.mcep))


def test_a_step_of_level_is_in_the_input_and_the_target(stretch):
    for example in examples(stretch, level_step=1):
        decibels = DB * (example.target_bands - to_bands(stretch.mcep)).mean(1)
        assert 10 <= (decibels[0] - decibels[-1]).abs() <= 30
        assert (decibels.diff().abs() > 0.01).sum() == 1
        gains = example.input_waveform.view(-1, 160).norm(dim=1) / stretch.waveform.norm(dim=1)
        torch.testing.assert_close(DB * gains.log()[[0, -1]], decibels[[0, -1]], atol=0.01, rtol=0)


def test_a_wrong_phone_is_the_runner_up_and_a_missing_one_is_run_over():
    phones = torch.tensor([[0, 0, 5, 5, 5, 7, 7, 0, 3, 3]])
    seconds = torch.tensor([[1, 1, 6, 2, 2, 0, 0, 1, 4, 4]])
    posterior = 0.6 * functional.one_hot(phones, 9) + 0.3 * functional.one_hot(seconds, 9)
    posterior[..., 8] = 0.1
    every, none = torch.ones(1, 10, dtype=torch.bool), torch.zeros(1, 10, dtype=torch.bool)
    third = torch.arange(10)[None] == 2
    assert with_errors(phones, posterior, none, none).equal(phones)
    assert with_errors(phones, posterior, every, none).tolist() == [[0, 0, 2, 2, 2, 8, 8, 0, 4, 4]]
    assert with_errors(phones, posterior, none, third).tolist() == [[0, 0, 5, 5, 5, 5, 5, 0, 3, 3]]


def test_phones_are_wrong_only_in_training_and_where_codes_can_overrule_them():
    settings = open_run(["experiment=general_3"]).config["synthesizer"]["recipe"]
    recipe = Recipe(**dict(settings) | {"wrong_phones": 1, "without_codes": 0.5})
    sizes = Sizes(generation=2, detail_depth=12, voice_size=4)
    torch.manual_seed(0)
    for is_training in [False, True] * 10:
        sent = recipe.draw_transmission(sizes, is_training)
        assert sent.is_phone_wrong.any() == (is_training and sent.quality > 0)
