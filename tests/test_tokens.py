"""Tokens hold all that messages can, and the generator reads them as it would the messages."""

import random
from dataclasses import replace

import pytest
import torch

from tests.bitstream.conftest import _wild
from vlbr_torch import Tokens, VlbrError
from vlbr_torch.message import Knots, Sizes
from vlbr_torch.models.neural.conditions import lay_out, level_of
from vlbr_torch.prosody.pitch.contour import as_knots, with_accents
from vlbr_torch.prosody.pitch.knots import draw_knots


def messages(seed):
    rng = random.Random(seed)
    batch = [_wild(rng.randrange(1000)) for _ in range(rng.randint(1, 6))]
    return [m if isinstance(m.pitch, Knots) else with_fitting_accents(m) for m in batch]


def with_fitting_accents(message):
    knots = Knots(0, (12,) * (2 + message.samples // 2560))
    return with_accents(replace(message, pitch=knots))


@pytest.mark.parametrize("seed", range(20))
def test_any_messages_come_back_from_their_tokens(seed):
    assert Tokens.from_messages(messages(seed)).to_messages() == messages(seed)


@pytest.mark.parametrize("seed", range(10))
def test_each_frame_has_its_phone_its_pitch_and_its_voice(seed):
    usual_level, usual_voice = torch.tensor(32.0), torch.full((24,), 0.5)
    batch = lay_out(Tokens.from_messages(messages(seed)), usual_level, usual_voice)
    for index, message in enumerate(messages(seed)):
        by_frame = [
            p for p, n in zip(message.phones, message.durations, strict=True) for _ in range(n)
        ]
        centres = range(160, 640 * message.rows, 320)
        phones = [by_frame[min(at // message.hop, message.frames - 1)] for at in centres]
        assert batch.phones[index, : len(phones)].argmax(1).tolist() == phones

        cents = draw_knots(as_knots(message), message.samples, 160, message.sizes)
        torch.testing.assert_close(batch.cents[index, : len(cents)], cents)

        for frame in range(0, message.rows, 3):
            begun = [voice for voice in message.voices if voice.start <= frame]
            _, level, vector = begun[-1] if begun else (0, 32, ())
            assert batch.level[index, frame] == pytest.approx(level_of(level), abs=1e-5)
            assert batch.voice[index, frame].tolist() == [*vector, *[0.5] * (24 - len(vector))]


def test_floats_are_rounded_and_nan_is_refused():
    tokens = Tokens.from_messages(messages(1))
    assert replace(tokens, codes=tokens.codes + 0.3).to_messages() == messages(1)
    with pytest.raises(VlbrError, match=r"tokens\.codes holds NaN"):
        replace(tokens, codes=tokens.codes * torch.nan).to_messages()


def test_a_batch_is_of_one_model():
    message = messages(0)[0]
    with pytest.raises(VlbrError, match="one model"):
        Tokens.from_messages([message, replace(message, sizes=Sizes(generation=2))])
