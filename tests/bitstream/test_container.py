import pytest

from vlbr_torch.bitstream import container
from vlbr_torch.bitstream.live import format_1
from vlbr_torch.errors import VlbrError


@pytest.fixture
def stream(coder, spoken, identity):
    return coder.pack(spoken(200, 2), identity)


def test_the_check_is_crc_16_genibus():
    assert container.check(b"123456789", b"..\xff\xff").hex() == "d64e"


def test_no_packet_passes_with_a_byte_less_or_a_zero_more(identity):
    for number in range(5000):
        data = number.to_bytes(3) + container.check(number.to_bytes(3), identity)
        assert format_1.is_packet(data, identity)
        assert not format_1.is_packet(data[:-1], identity)
        assert not format_1.is_packet(data + bytes(1), identity)


def test_every_flipped_bit_is_refused(coder, stream, identity):
    for bit in range(8 * len(stream)):
        flipped = (int.from_bytes(stream) ^ 1 << bit).to_bytes(len(stream))
        with pytest.raises(VlbrError, match="damaged"):
            coder.unpack(flipped, identity)
        with pytest.raises(VlbrError, match="damaged"):
            container.find_model(flipped, {"other": identity[::-1], "right": identity})


def test_every_cut_or_longer_stream_is_refused(coder, stream, identity):
    for data in [stream[:size] for size in range(1, len(stream))] + [stream + b"\0", stream * 2]:
        with pytest.raises(VlbrError, match="cut short"):
            coder.unpack(data, identity)


@pytest.mark.parametrize(
    "data, problem",
    [
        (b"", "empty"),
        *[(start * 9, "not a vlbr stream") for start in (b"RIFF", b"fLaC", b"OggS", b"\xff\xfb")],
        *[(text.encode() * 9, "not a vlbr stream") for text in ("text", "é", "语")],
        (b"\xc0\xde\xc2\x01\x00\x08\x00", "not a vlbr stream"),
        (b"\xb7\x77\x00\x00\x00", "needs a newer"),
        (b"\x91\x52\x00\x00\x00", "live stream"),
        (b"\xa1\x52" + bytes(container.MAX_BYTES), "larger than"),
    ],
    ids=lambda value: str(value[:12]),
)
def test_other_data_is_named_for_what_it_is(coder, identity, data, problem):
    with pytest.raises(VlbrError, match=problem):
        coder.unpack(data, identity)
    with pytest.raises(VlbrError, match=problem):
        container.find_model(data, {"model": identity})


def test_the_wrong_model_is_refused_even_if_its_tag_is_the_same(coder, stream, identity):
    twin = identity[:3] + b"x" + identity[4:]
    assert container.find_model(stream, {"twin": twin, "right": identity}) == "right"
    with pytest.raises(VlbrError, match="check fails"):
        coder.unpack(stream, twin)
    with pytest.raises(VlbrError, match=r"another model \(152, not 06f\)"):
        coder.unpack(stream, identity[::-1])
    with pytest.raises(VlbrError, match="not shipped"):
        container.find_model(stream, {"other": identity[::-1]})
