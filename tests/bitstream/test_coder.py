import random
from dataclasses import replace

import numpy as np
import pytest
import torch

from vlbr_torch.bitstream import container
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.message import MAX_SAMPLES, Accent, Knots, Message, Voice
from vlbr_torch.phonetics.phones import PAUSE, is_vowel


def truncated(message, depth, full=None):
    rows = [row[:depth] for row in message.detail]
    rows[full:] = [row if full is None else (*row[:-1], 0) for row in rows[full:]]
    return replace(message, detail=tuple(rows))


def detail_bits(coder, message):
    return coder.detail.code_bits(Timeline.of(message), np.array(message.detail))


def test_any_valid_message_comes_back_exactly(coder, varied_coder, wild, identity):
    for seed in range(300):
        message, chosen = wild(seed), (coder, varied_coder)[seed % 2]
        data = chosen.pack(message, identity)
        assert chosen.unpack(data, identity) == message
        assert abs(8 * len(data) - sum(chosen.bits_by_layer(message).values())) <= 8.1


@pytest.mark.parametrize("frames", [15, 16, 17, 511, 512, 513, 70_000, MAX_SAMPLES // 16])
def test_any_duration_can_be_sent(coder, identity, frames):
    message = Message(16 * frames, 16, (PAUSE,), (frames,), ())
    data = coder.pack(message, identity)
    assert coder.unpack(data, identity) == message
    assert message.seconds <= 4 * len(data)


def test_half_an_hour_comes_back(coder, spoken, identity):
    message = truncated(spoken(0, words=6500), 2)
    assert message.seconds > 1800
    assert coder.unpack(coder.pack(message, identity), identity) == message


def test_framing_takes_about_five_bytes(coder, spoken):
    assert coder.bits_by_layer(spoken(200))["framing"] == pytest.approx(32 + np.log2(320), abs=0.1)


def test_a_minute_of_pause_costs_a_few_bytes(coder, spoken, identity):
    short, long = (len(coder.pack(spoken(200, pause=pause), identity)) for pause in (30, 3000))
    assert long - short <= 4


def test_rows_can_be_cut_without_changing_the_cost_of_the_rest(coder, spoken):
    message = spoken(200)
    costs = detail_bits(coder, message)
    for depth in (1, 5):
        assert np.array_equal(detail_bits(coder, truncated(message, depth)), costs[:, :depth])
        for full in (None, 20):
            bits = coder.bits_by_layer(truncated(message, depth, full))["detail"]
            kept = costs[:, : depth - 1].sum() + costs[:full, depth - 1].sum()
            assert 0 < bits - kept < 12


def test_longer_n_grams_save_bits_and_huffman_codes_cost_more(spoken):
    train = [replace(spoken(seed), detail=()) for seed in range(60)]
    coders, message = [Coder.fit(train, order) for order in (1, 2, 3)], spoken(200, 50)
    unigram, bigram, trigram = (coder.bits_by_layer(message)["phones"] for coder in coders)
    assert trigram < bigram < 0.6 * unigram
    huffman = coders[0].bits_by_layer(message, huffman=True)["phones"]
    assert unigram < huffman < unigram + len(message.phones)


def test_syllable_labels_make_the_knots_cheaper(spoken):
    def labelled(seed):
        message, rng = spoken(seed), random.Random(seed)
        ends = np.cumsum(message.durations)
        middles = (ends - np.array(message.durations) / 2)[list(map(is_vowel, message.phones))] / 4
        labels = [rng.randrange(8) for _ in middles]
        nearest = [abs(middles - knot).argmin() for knot in range(len(message.pitch.values))]
        pitch = Knots(1, tuple(12 + labels[at] for at in nearest))
        return replace(message, pitch=pitch, syllables=tuple((p, 3) for p in labels), detail=())

    messages = [labelled(seed) for seed in range(61)]
    costs = [
        Coder.fit(chosen[1:]).bits_by_layer(chosen[0])["pitch"]
        for chosen in (messages, [replace(each, syllables=()) for each in messages])
    ]
    assert costs[0] < 0.6 * costs[1]


def test_other_resolutions_of_a_message_leave_the_other_tables_alone(spoken):
    messages = [spoken(seed) for seed in range(5)]
    plain = Coder.fit(messages)
    both = Coder.fit(messages + [replace(each, pitch=()) for each in messages])
    for name in ("phone", "duration", "detail", "voice", "packet_boundary"):
        assert np.array_equal(plain.tables[name].frequencies, both.tables[name].frequencies)


SMALL = Message(1280, 320, (PAUSE, 1), (1, 3), Knots(1, (5, 5)))


@pytest.mark.parametrize(
    "changes",
    [
        {"hop": 1, "durations": (1, 1279)},
        {"durations": (1.0, 3.0)},
        {"phones": (np.int64(0), 1)},
        {"states": ((1,), (1, 2))},
        {"states": ((1, 0), (1, 1))},
        {"states": ((2, -1), (1, 2))},
        {"states": ((1,),)},
        {"syllables": ((0, 0), (0, 0))},
        {"syllables": ((0, 8),)},
        {"voicing": (1, 2)},
        {"voicing": (1, 0, 3)},
        {"pitch": Knots(3, (5, 5))},
        {"pitch": Knots(1, (5,))},
        {"pitch": Knots(1, (5, 43))},
        {"pitch": Knots(1, (5, -1))},
        {"pitch": (Accent(1, 64, 0, 0, 0),)},
        {"pitch": (5, 5)},
        {"voices": (Voice(1, 0, ()),)},
        {"voices": (Voice(0, 0, ()), Voice(0, 0, ()))},
        {"voices": (Voice(0, 0, ()), Voice(2, 0, ()))},
        {"voices": (Voice(0, 48, ()),)},
        {"voices": (Voice(0, 0, (4,)),)},
        {"voices": (Voice(0, 0, (0,) * 25),)},
        {"detail": ((0,),)},
        {"detail": ((0,), (0, 0))},
        {"detail": ((), ())},
        {"detail": ((0,), (-4,))},
        {"detail": ((0,), (0.5,))},
        {"detail": ((0,) * 17,) * 2},
    ],
    ids=str,
)
def test_an_invalid_message_is_refused(coder, identity, changes):
    with pytest.raises(VlbrError):
        coder.pack(replace(SMALL, **changes), identity)


@pytest.mark.parametrize(
    "options",
    [{"order": 0}, {"durations": "x"}, {"durations": "state"}, {"durations": "codebook"}],
    ids=str,
)
def test_impossible_options_are_refused(options):
    with pytest.raises(VlbrError):
        Coder.fit([SMALL], **options)


def test_any_payload_with_a_valid_check_is_refused_or_a_bounded_valid_message(
    coder, varied_coder, spoken, wild, identity
):
    rng, accepted = random.Random(0), 0
    seeds = [varied_coder.pack(wild(seed), identity)[4:] for seed in range(20)]
    seeds += [coder.pack(spoken(seed, 2), identity)[4:] for seed in range(20)]
    seeds += [bytes([byte]) * size for byte in (0, 1, 127, 255) for size in (1, 6, 200)]
    for _ in range(800):
        payload = bytearray(rng.choice([*seeds, *[rng.randbytes(rng.randint(1, 30))] * 20]))
        payload[-rng.randint(1, min(len(payload), rng.choice([2, 999])))] ^= rng.randrange(256)
        data, chosen = container.seal(bytes(payload), identity), rng.choice([coder, varied_coder])
        try:
            message = chosen.unpack(data, identity)
        except VlbrError:
            continue
        accepted += 1
        assert message.seconds <= 4 * len(data)
        assert chosen.unpack(chosen.pack(message, identity), identity) == message
    assert accepted > 10


def test_a_stream_too_small_for_its_length_is_refused(coder, identity):
    data = coder.pack(Message(MAX_SAMPLES, 320, (PAUSE,), (MAX_SAMPLES // 320,), ()), identity)
    with pytest.raises(VlbrError, match="impossible for its size"):
        coder.unpack(container.seal(data[4:-1], identity), identity)


def test_bytes_after_the_end_are_refused(coder, identity):
    with pytest.raises(VlbrError, match="after its end"):
        coder.unpack(container.seal(coder.pack(SMALL, identity)[4:] + bytes(2), identity), identity)


def test_a_damaged_part_is_refused(varied_coder):
    part = varied_coder.to_part()
    rows = part.tensors["phone.frequencies"]
    zero = rows.clone()
    zero[0, :2] = torch.tensor([0, rows[0, :2].sum()])
    tensors = [{"phone.frequencies": each} for each in (zero, rows + 1, rows.float(), rows[1:])]
    tensors += [{"phone.contexts": part.tensors["phone.contexts"] + 1}]
    tensors += [{"codebook": each} for each in (torch.ones(8), torch.ones(3, 3, dtype=torch.int32))]
    parts = [Part(part.config, part.tensors | change) for change in tensors]
    parts += [
        Part(part.config, {k: v for k, v in part.tensors.items() if k != lost})
        for lost in part.tensors
    ]
    settings = [{"kind": "x"}, {"layout": 3}, {"label_cents": [1]}, {"vectors": "1"}]
    parts += [Part(part.config | change, part.tensors) for change in settings]
    for damaged in parts:
        with pytest.raises(VlbrError):
            Coder.from_part(damaged)
