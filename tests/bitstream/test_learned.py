"""Format 2's detail layer: against its specification, and against the model it was made from."""

import random
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional

from tests.bitstream.reference import Parser
from tests.bitstream.test_format import plain
from tests.tiny import SECOND, second_networks
from vlbr_torch import Codec, VlbrError
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.container import seal
from vlbr_torch.bitstream.detail import compiled, learned
from vlbr_torch.bitstream.detail.codec import rows_to_array
from vlbr_torch.bitstream.detail.entropy_model import IntegerEntropyModel
from vlbr_torch.bitstream.entropy.channel import Meter, Reader
from vlbr_torch.bitstream.entropy.rangecoder import RangeDecoder
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.io.storage import Part, fingerprint, load_model
from vlbr_torch.message import Message

MOST = SECOND.detail_depth


@pytest.fixture(scope="module")
def codec(second_model):
    return Codec.load(second_model)


def random_message(seed, largest=127, phones=6):
    lots = random.Random(seed)
    durations = tuple(lots.randint(1, 9) for _ in range(lots.randint(1, phones)))
    names = tuple(lots.randrange(41) for _ in durations)
    samples = 320 * sum(durations) - lots.randrange(320)
    message = Message(samples, 320, names, durations, (), sizes=SECOND)
    depth, rows = lots.randint(1, MOST), []
    for _ in range(message.rows):
        bound = lots.choice([0, 1, 1, 2, largest])
        rows.append(tuple(lots.randint(-bound, bound) for _ in range(depth)))
        depth = lots.choice([depth] * 6 + [max(0, depth - 1), lots.randint(0, MOST)])
    return replace(message, detail=tuple(rows))


@pytest.mark.parametrize("seed", range(30))
def test_any_rows_come_back_and_cost_what_was_said(codec, seed):
    message = random_message(seed)
    data = codec.pack(message)
    assert data[0] >> 4 == 0xB and codec.unpack(data) == message
    assert sum(codec.coder.bits_by_layer(message).values()) / 8 == pytest.approx(
        len(data), abs=1.01
    )


def test_rows_come_back_across_blocks(codec, monkeypatch):
    message = random_message(1, phones=40)
    whole = codec.pack(message)
    monkeypatch.setattr(learned, "BLOCK_ROWS", 5)
    assert message.rows > 15 and codec.pack(message) == whole and codec.unpack(whole) == message


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("shipped", [False, True])
def test_c_and_numpy_read_any_bytes_alike(codec, shipped, monkeypatch):
    coder, outcomes = (Codec.load("general-2") if shipped else codec).coder, set()
    monkeypatch.setattr(learned, "BLOCK_ROWS", 7)
    for seed in range(60):
        lots, message = random.Random(seed), random_message(seed, phones=12)
        depths = np.array([lots.randint(0, coder.detail.max_level) for _ in range(message.rows)])
        data = lots.choice([b"", b"\xff" * 6]) + lots.randbytes(lots.choice([9, 2000]))
        ours, theirs = RangeDecoder(data), RangeDecoder(data)
        members = coder.detail.c_members, coder.detail.max_level
        layer = coder.detail.model, Timeline.of(message), depths
        try:
            with monkeypatch.context() as patch:
                patch.setattr(compiled.kernels, "find", lambda *_: None)
                wanted = learned.read_rows(Reader(coder.tables, theirs), *layer)
        except VlbrError:
            wanted, theirs = None, RangeDecoder(data)
        if wanted and np.abs(rows_to_array(wanted, coder.detail.max_level)[0]).max() > 127:
            wanted, theirs = None, RangeDecoder(data)  # the Python refuses these a step later
        assert compiled.read_rows(ours, *members, *layer[1:]) == wanted
        assert ours.state == theirs.state
        outcomes.add(wanted is None)
    assert outcomes == {False, True}


def test_rows_come_back_without_a_compiler(codec, monkeypatch):
    streams = {each: codec.pack(each) for each in map(random_message, range(10))}
    monkeypatch.setattr(compiled.kernels, "find", lambda *_: None)
    for message, data in streams.items():
        assert codec.pack(message) == data and codec.unpack(data) == message


def test_a_second_parser_reads_files_and_packets(codec, second_model, speech):
    parser, encoder = Parser(second_model), codec.encoder(2000, redundancy=True)
    for message in [*map(random_message, range(12)), codec.analyze(speech[:16000], 16000, 700)]:
        assert parser.file(codec.pack(message)) == plain(message)
    packets = encoder.push(speech[8000:20000]) + encoder.flush()
    read = list(map(codec.packet_coder.unpack, packets))
    assert all(each.detail for each in read) and list(map(parser.packet2, packets)) == plain(read)


@torch.no_grad()
def test_the_integer_model_charges_what_the_trained_one_does(codec, speech):
    message, (_, _, generator, entropy) = codec.analyze(speech, 16000, 500), second_networks()
    given = generator.conditions([message])
    gain, age = (
        functional.embedding(given.depth, generator.quantizer.gains()),
        torch.arange(message.rows),
    )
    distribution = entropy(given.detail, gain, given.phones, given.depth, age[None])
    bits = distribution.bits(given.detail) * (torch.arange(MOST) < given.depth[..., None])
    sent = rows_to_array(message.detail, MOST)
    found = codec.coder.detail.row_bits(Timeline.of(message), *sent)
    assert bits.sum() > 300 and found.sum() == pytest.approx(float(bits.sum()), rel=0.03)


@torch.no_grad()
def test_the_integer_model_has_the_steps_of_the_quantiser(codec):
    stored = codec.coder.detail.model.arrays["gains"] / 4096
    assert np.abs(stored - codec.synthesizer.quantizer.gains().numpy()).max() <= 0.5 / 4096


@torch.no_grad()
def test_a_code_is_rounded_up_only_from_six_tenths_of_a_step(codec):
    latents = (torch.arange(-99, 100) / 32)[None, :, None].expand(-1, -1, MOST)
    quantizer = codec.synthesizer.quantizer
    codes = quantizer(latents, torch.full((1, 199), MOST))
    shortfall = (latents * quantizer.gains()[MOST]).abs() - codes.abs()
    assert shortfall.min() == pytest.approx(-0.4, abs=0.01)
    assert shortfall.max() == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize("limit", [130, 160, 200])
def test_a_number_of_bytes_is_filled(codec, speech, limit):
    assert limit - 2 <= len(codec.encode(speech, 16000, max_bytes=limit)) <= limit


@pytest.mark.parametrize(
    "rows", [((0,),), ((0,) * (MOST + 1),) * 2, ((128,),) * 2, ((0.5,),) * 2, ((), ())]
)
def test_rows_that_the_format_cannot_hold_are_refused(codec, rows):
    with pytest.raises(VlbrError, match="detail"):
        codec.pack(Message(1280, 320, (3,), (4,), (), detail=rows, sizes=SECOND))


def test_noise_with_a_valid_check_is_refused_or_is_a_message(codec):
    lots, refused = random.Random(0), 0
    for _ in range(60):
        try:
            message = codec.unpack(seal(lots.randbytes(12), codec.model.identity, 0xB))
        except VlbrError:
            refused += 1
        else:
            assert codec.unpack(codec.pack(message)) == message
    assert refused


@pytest.mark.parametrize("change", [lambda x: x[1:], lambda x: x + (1 << 20), lambda x: x.float()])
def test_a_damaged_entropy_model_is_refused(second_model, change):
    part = load_model(second_model).parts["coder"]
    tensors = part.tensors | {"model.past": change(part.tensors["model.past"])}
    with pytest.raises(VlbrError, match="damaged entropy model"):
        Coder.from_part(Part(part.config, tensors))


@pytest.mark.parametrize("seed", range(10))
def test_rows_are_priced_as_they_are_written_however_wide_their_array(codec, seed):
    message, detail = random_message(seed), codec.coder.detail
    timeline, meter = Timeline.of(message), Meter(codec.coder.tables)
    rows = tuple((*row, 0, 1, 40)[:3] for row in message.detail)
    meter.begin("detail")
    detail.code_packet(meter, timeline, rows)
    written = sum(meter.bits["detail"][1:])  # after the rate level
    for width in 3, MOST:
        codes, levels = rows_to_array(rows, width)
        assert detail.row_bits(timeline, codes, levels).sum() == pytest.approx(written)
        assert not detail.row_bits(timeline, 0 * codes, 0 * levels).any()


@pytest.mark.parametrize("name", ["general-1", "general-2"])
def test_a_coder_is_stored_again_as_it_was(name):
    part = Codec.load(name).model.parts["coder"]
    assert fingerprint({"coder": Coder.from_part(part).to_part()}) == fingerprint({"coder": part})


def test_an_entropy_model_replaces_only_one_of_its_size(codec, coder):
    model, message = codec.coder.detail.model, random_message(0)
    other = IntegerEntropyModel(model.arrays | {"output_bias": model.arrays["output_bias"] + 300})
    changed, identity = codec.coder.with_entropy_model(other), codec.model.identity
    data = changed.pack(message, identity)
    assert data != codec.pack(message) and changed.unpack(data, identity).detail == message.detail
    for unfitting in coder, Codec.load("general-2").coder:
        with pytest.raises(VlbrError, match="no tables"):
            unfitting.with_entropy_model(model)
