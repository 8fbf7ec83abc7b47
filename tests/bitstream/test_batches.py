"""The C against the Python coder: the same bytes, bits, tokens and refusals."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch

from vlbr_torch import Codec, Tokens, VlbrError
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream import batches, compiled, container, kernels
from vlbr_torch.bitstream.detail.codec import rows_to_array
from vlbr_torch.bitstream.limits import PITCH_RESOLUTIONS
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.message import PITCH_RANGE, Knots, Message, Voice
from vlbr_torch.prosody.pitch.contour import with_accents


@pytest.fixture(scope="module", params=["shipped", "small"])
def codec(request, second_model):
    return Codec.load("general-2" if request.param == "shipped" else second_model)


def usual_message(seed, sizes, longest=40):
    """Any message of the kind that the C covers, with values that need every escape."""
    rng = random.Random(seed)
    durations = [
        rng.choice([1, 2, 3, 5, rng.randint(1, longest)]) for _ in range(rng.randint(1, 9))
    ]
    phones = [rng.choice([0, rng.randrange(41)]) for _ in durations]
    samples = 320 * sum(durations) - rng.randrange(320)
    rows, resolution = frame_count(samples, 640), rng.randrange(3)
    spacing, step = PITCH_RESOLUTIONS[resolution]
    highest, jump = PITCH_RANGE // step, rng.choice([1, 4, 60])
    knots = [rng.randint(0, highest)]
    for _ in range(frame_count(samples, spacing)):
        knots.append(min(max(knots[-1] + rng.randint(-jump, jump), 0), highest))

    def values(count, bound):
        return tuple(rng.choices(range(-bound, bound + 1), k=count))

    starts = [0, *sorted(rng.sample(range(1, rows), min(rows - 1, rng.randrange(4))))]
    voices = [
        Voice(at, rng.randrange(48), values(rng.randint(0, sizes.voice_size), 3)) for at in starts
    ]
    level, detail = rng.randint(1, sizes.detail_depth), []
    for _ in range(rows * (rng.random() < 0.9 and rows < 200)):
        detail.append(values(level, rng.choice([0, 1, 1, 2, 127])))
        level = rng.choice([level] * 6 + [max(0, level - 1), rng.randint(0, sizes.detail_depth)])
    layers = tuple(phones), tuple(durations), Knots(resolution, tuple(knots))
    return Message(samples, 320, *layers, voices=tuple(voices), detail=tuple(detail), sizes=sizes)


def unpack(codec, streams):
    return batches.unpack_tokens(codec.coder, streams, codec.model.identity, codec.sizes, b"")


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except VlbrError as error:
        return str(error)


def assert_same_tokens(found, expected):
    assert found.samples == expected.samples
    for name, tensor in expected.tensors().items():
        assert getattr(found, name).dtype == tensor.dtype, name
        assert getattr(found, name).equal(tensor), name


def test_the_c_writes_reads_and_measures_as_the_python_does(codec):
    messages = [usual_message(seed, codec.sizes, 40 if seed % 8 else 900) for seed in range(60)]
    tokens, streams = Tokens.from_messages(messages), list(map(codec.pack, messages))
    payloads = [data[container.HEADER_BYTES :] for data in streams]
    assert None not in compiled.write_payloads(codec.coder, tokens)
    assert compiled.read_payloads(codec.coder, payloads, codec.sizes)[1] == [*range(60)]

    assert batches.pack_tokens(codec.coder, tokens, codec.model.identity) == streams
    assert_same_tokens(unpack(codec, streams), tokens)
    bits = [sum(codec.coder.bits_by_layer(message).values()) for message in messages]
    assert batches.stream_bits(codec.coder, tokens) == pytest.approx(bits)
    for message, found in zip(messages, batches.frame_bits(codec.coder, tokens), strict=True):
        codes = rows_to_array(message.detail or [()] * message.rows, codec.sizes.detail_depth)
        expected = codec.coder.detail.row_bits(Timeline.of(message), *codes)
        assert found == pytest.approx(np.pad(expected, (0, len(found) - message.rows)))


def test_more_frames_than_one_digit_counts_in_a_padded_stream(second_model):
    codec = Codec.load(second_model)
    rows, knots = 66_000, Knots(0, (7,) * 16_501)
    voices, detail = (Voice(0, 3, ()), Voice(65_990, 9, ())), ((),) * (rows - 2) + ((1,),) * 2
    message = Message(
        640 * rows, 320, (0,), (2 * rows,), knots, (), (), (), voices, detail, codec.sizes
    )
    tokens, data = Tokens.from_messages([message]), codec.pack(message)
    (payload,) = compiled.write_payloads(codec.coder, tokens)
    assert codec.coder.seal(payload, message.samples, codec.model.identity) == data
    found, _ = compiled.read_payloads(codec.coder, [data[container.HEADER_BYTES :]], codec.sizes)
    assert_same_tokens(found, tokens)


@pytest.mark.parametrize("is_built", [True, False])
def test_a_batch_may_mix_usual_streams_with_others(codec, is_built, monkeypatch):
    messages = [usual_message(seed, codec.sizes) for seed in range(7)]
    messages[1] = with_accents(messages[1])
    messages[2] = replace(messages[2], voices=())
    messages[4] = replace(messages[4], voicing=(messages[4].frames,))
    messages[5] = replace(messages[5], states=tuple((1, n - 1) for n in messages[5].durations))
    tokens, streams = Tokens.from_messages(messages), list(map(codec.pack, messages))
    bits = [sum(codec.coder.bits_by_layer(message).values()) for message in messages]
    if not is_built:
        monkeypatch.setattr(kernels, "find", lambda _: None)
    assert batches.pack_tokens(codec.coder, tokens, codec.model.identity) == streams
    assert_same_tokens(unpack(codec, streams), tokens)
    assert batches.stream_bits(codec.coder, tokens) == pytest.approx(bits)
    lengths = batches.stream_lengths(codec.coder, streams, codec.model.identity)
    assert lengths == [message.samples for message in messages]


def damaged_payloads(codec, count):
    """Payloads with a changed bit, cut, lengthened, or all noise."""
    rng = random.Random(0)
    whole = [codec.pack(usual_message(seed, codec.sizes, 6))[4:] for seed in range(20)]
    for _ in range(count):
        payload = bytearray(rng.choice(whole))
        place = min(rng.randrange(len(payload)), rng.choice([30, len(payload)]))
        damage = rng.randrange(5)
        if damage < 2:
            payload[place] ^= 1 << rng.randrange(8)
        elif damage == 2:
            payload[place + 1 :] = rng.choice([b"", b"\xff" * 9, rng.randbytes(50)])
        elif damage == 3:
            payload += bytes(rng.randint(1, 3))
        else:
            payload = rng.randbytes(rng.randint(1, 40))
        yield bytes(payload)


def test_damaged_streams_meet_the_same_refusals(codec):
    read = []
    for payload in damaged_payloads(codec, 250):
        data = container.seal(payload, codec.model.identity, container.FORMAT_2_MARK)
        expected = outcome(lambda data=data: Tokens.from_messages([codec.unpack(data)]))
        tokens, _ = compiled.read_payloads(codec.coder, [payload], codec.sizes)
        read.append(tokens is not None)
        if isinstance(expected, str):
            assert tokens is None and outcome(unpack, codec, [data]) == expected
        elif tokens is not None:
            assert_same_tokens(tokens, expected)
    assert any(read) and not all(read)


def wrong_tokens(codec, count):
    """Tokens of one recording, in which one value has been changed to anything."""
    rng = random.Random(1)
    for seed in range(count):
        tokens = Tokens.from_messages([usual_message(seed % 20, codec.sizes, 6)])
        values = rng.choice([x for name, x in tokens.tensors().items() if name in compiled._ARRAYS])
        anything = [-(2**63), -2, -1, 0, 1, 4, 25, 41, 49, 128, 2**31, 2**63 - 1]
        values.view(-1)[rng.randrange(values.numel())] = rng.choice(anything)
        yield tokens


def test_the_c_writes_nothing_that_the_python_would_not(codec):
    written = []
    for tokens in wrong_tokens(codec, 250):
        (payload,) = compiled.write_payloads(codec.coder, tokens)
        written.append(payload is not None)
        if payload is not None:
            data = codec.coder.seal(payload, int(tokens.lengths), codec.model.identity)
            assert data == codec.pack(tokens.to_messages()[0])
    assert any(written) and not all(written)


def test_the_c_is_never_given_arrays_that_do_not_fit_each_other(codec):
    tokens = Tokens.from_messages([usual_message(seed, codec.sizes) for seed in range(2)])
    for name in compiled._ARRAYS[1:]:
        shorter = replace(tokens, **{name: getattr(tokens, name)[:1]})
        assert compiled.write_payloads(codec.coder, shorter) == [None, None]
    strided = replace(tokens, codes=tokens.codes.mT.contiguous().mT.to(torch.int8))
    assert compiled.write_payloads(codec.coder, strided) == compiled.write_payloads(
        codec.coder, tokens
    )
