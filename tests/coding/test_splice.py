import random
from dataclasses import replace
from itertools import pairwise

import pytest

from vlbr_torch.bitstream.detail.embedded import validate_embedded
from vlbr_torch.coding.splice import crop, join
from vlbr_torch.message import GRID, Voice
from vlbr_torch.phonetics.phones import is_vowel


@pytest.mark.parametrize("seed", range(8))
def test_the_pieces_of_a_message_join_to_it_again(codec, speech, seed):
    rng = random.Random(seed)
    message = codec.analyze(speech[: rng.randrange(40000, 64000)], 16000, rng.choice([150, 600]))
    voiced = rng.randrange(1, message.frames)
    message = replace(
        message,
        syllables=tuple((rng.randrange(8), 3) for phone in message.phones if is_vowel(phone)),
        voicing=(0, voiced, message.frames - voiced),
        voices=(Voice(0, 20, ()), Voice(rng.randrange(1, 60), 30, ())),
    )
    edges = [0, *sorted(rng.sample(range(GRID, 40000, GRID), 4)), message.samples]
    pieces = [crop(message, *span) for span in pairwise(edges)]
    for piece in pieces:
        validate_embedded(piece)
    assert join(pieces) == message
