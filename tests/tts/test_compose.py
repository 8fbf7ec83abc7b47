from dataclasses import replace
from itertools import pairwise

import pytest
import torch

from vlbr_torch import Codec, VlbrError
from vlbr_torch.cli.main import build_parser
from vlbr_torch.evaluation.papers.emphasis import Systems, detection_rate
from vlbr_torch.evaluation.recordings import Recording
from vlbr_torch.prosody.pitch.contour import contour
from vlbr_torch.tts.compose import compose
from vlbr_torch.tts.loading import load_speaker
from vlbr_torch.tts.speaker import INTONATIONS, Speaker

SENTENCE = "I have met Peterson once."


@pytest.fixture(scope="module")
def slt():
    return Codec.load("slt")


def test_the_message_holds_the_words_and_survives_packing(slt):
    message = slt.compose("It is 12, *Zorblatt*. Go!")
    assert " ".join(message.phone_names).startswith("pau ih t pau ih z t w eh l v pau z ")
    assert message.phone_names[-4:] == ("pau", "g", "ow", "pau")
    assert min(message.durations) >= 2 and not message.detail and not message.voices
    assert slt.unpack(slt.pack(message)) == message


def test_each_intonation_model_gives_its_own_contour_in_the_speakers_range(slt):
    messages = [slt.compose(SENTENCE, intonation=name) for name in INTONATIONS]
    assert len({message.pitch for message in messages}) == len(INTONATIONS)
    assert all(150 < contour(message, 160).median() < 210 for message in messages)
    for name in INTONATIONS:
        build_parser(["speak"]).parse_args(["speak", "a", "b", "--intonation", name])


def test_strength_scales_emphasis_and_zero_is_none(slt):
    marked = SENTENCE.replace("Peterson", "*Peterson*")
    messages = [slt.compose(marked, strength=strength) for strength in (0, 1, 2)]
    assert messages[0] == slt.compose(SENTENCE)
    for weaker, stronger in pairwise(messages):
        assert stronger.samples > weaker.samples
        assert max(stronger.pitch.values) > max(weaker.pitch.values)


def test_the_marked_word_is_heard_as_the_most_prominent(slt, tmp_path):
    texts = ["The old man walked slowly home.", "Bring me seven green apples.", SENTENCE]
    rows = [Recording(str(index), tmp_path, text) for index, text in enumerate(texts)]
    assert detection_rate(slt, Systems(load_speaker(slt.model), [])["speak"], rows, tmp_path) == 100


def test_the_word_is_found_because_it_is_marked(slt, tmp_path):
    subjects = ("The old man", "My brother", "Seven sailors", "Her teacher", "A tired farmer")
    deeds = ("walked slowly home", "found green apples", "painted the gate", "never answered")
    texts = [f"{subject} {deed}." for subject in subjects for deed in deeds]
    rows = [Recording(str(index), tmp_path, text) for index, text in enumerate(texts)]
    systems = Systems(load_speaker(slt.model), [])
    marked, plain = (detection_rate(slt, systems[k], rows, tmp_path) for k in ("speak", "plain"))
    assert marked >= 80 and plain <= 50


def test_a_yes_no_question_ends_higher_than_a_statement(slt):
    asked, stated = (slt.compose(f"You saw him{mark}").pitch.values[-1] for mark in "?.")
    assert asked > stated + 4


def test_a_model_that_cannot_speak_borrows_the_voice_at_its_own_pitch(slt, tiny_model):
    own, borrowed = slt.compose(SENTENCE), Codec.load(tiny_model).compose(SENTENCE)
    assert (borrowed.phones, borrowed.durations) == (own.phones, own.durations)
    assert not borrowed.syllables
    ratios = contour(borrowed, 160) / contour(own, 160)
    assert 0.7 < ratios.min() <= ratios.max() < 0.95


@pytest.mark.parametrize("text", ["hmm", "*hmm*?", "a", "*the*", "*a b c d*", "x " * 50])
def test_odd_texts_are_spoken(slt, text):
    assert torch.isfinite(slt.synthesize(slt.compose(text, strength=3))).all()


def test_unknown_options_and_half_a_speaker_are_refused(slt):
    with pytest.raises(VlbrError, match="accent-group"):
        slt.compose(SENTENCE, intonation="sung")
    parts = {name: part for name, part in slt.model.parts.items() if name != "speak.emphasis"}
    with pytest.raises(VlbrError, match=r"speak\.emphasis"):
        compose(SENTENCE, replace(slt.model, parts=parts))


def test_a_word_boundary_is_heard_in_the_timing(slt):
    apart, joined = (slt.compose(f"It was {words} contact.") for words in ("in direct", "indirect"))
    at = apart.phone_names.index("n")
    assert apart.phone_names[at : at + 2] == joined.phone_names[at : at + 2]
    assert sum(apart.durations[at : at + 2]) > sum(joined.durations[at : at + 2])


def test_a_word_that_starts_with_a_vowel_follows_the_shortest_pause(slt):
    apart, joined = (slt.compose(f"See {words} man.") for words in ("an ice", "a nice"))
    assert " ".join(apart.phone_names) == "pau s iy pau ae n pau ay s m ae n pau"
    assert " ".join(joined.phone_names) == "pau s iy pau ax n ay s m ae n pau"
    assert apart.durations[3] == apart.durations[6] == 2


@pytest.mark.parametrize(("repeats", "most_said"), [(100, 5), (30_000, 0)])
def test_a_text_far_too_long_is_refused_before_it_is_composed(slt, monkeypatch, repeats, most_said):
    said = []

    def say(*arguments, real=Speaker.say):
        said.append(arguments)
        return real(*arguments)

    monkeypatch.setattr(Speaker, "say", say)
    monkeypatch.setattr("vlbr_torch.tts.joining.MAX_SAMPLES", 60 * 16000)
    monkeypatch.setattr("vlbr_torch.tts.joining._SAMPLE_SIZE", 5)
    with pytest.raises(VlbrError, match="four hours"):
        slt.compose(f"{SENTENCE} " * repeats)
    assert len(said) == most_said
