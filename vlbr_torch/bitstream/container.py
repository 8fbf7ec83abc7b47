"""The four bytes in front of a stream: format version, model identity and a check."""

from binascii import crc_hqx
from collections.abc import Mapping
from itertools import product

from vlbr_torch.audio.framing import MAX_SAMPLES, SAMPLE_RATE, frame_count
from vlbr_torch.errors import VlbrError

#: The first four bits of a file in format 1, of one in format 2, and of a live pipe. No UTF-8
#: text and no common audio format starts so.
FORMAT_1_MARK, FORMAT_2_MARK, PIPE_MARK = 0xA, 0xB, 0x9
_FILE_MARKS = (FORMAT_1_MARK, FORMAT_2_MARK)
HEADER_BYTES, CHECK_BYTES = 4, 2

#: The most audio that a byte may stand for. A stream that would be denser is padded.
SAMPLES_PER_BYTE = 4 * SAMPLE_RATE
#: The largest stream: over three times what four hours take at the highest rate.
MAX_BYTES = 1 << 22


def label(mark: int, identity: bytes) -> bytes:
    """Return two bytes: a four-bit mark and twelve bits of a model's identity."""
    return bytes([(mark << 4) | (identity[0] & 0xF), identity[1]])


def check(data: bytes, identity: bytes) -> bytes:
    """Return two bytes of CRC-16, started from sixteen further bits of the identity.

    Without the inversion, a packet that ends in a zero byte would still pass when cut before it.
    """
    return (crc_hqx(data, int.from_bytes(identity[2:4])) ^ 0xFFFF).to_bytes(CHECK_BYTES)


def min_bytes(samples: int) -> int:
    """Return the size of the smallest stream that may stand for this many samples."""
    return max(HEADER_BYTES + 1, frame_count(samples, SAMPLES_PER_BYTE))


def max_samples(payload: bytes) -> int:
    """Return the most samples that a stream with this payload may stand for."""
    return min(MAX_SAMPLES, (HEADER_BYTES + len(payload)) * SAMPLES_PER_BYTE)


def has_excess(payload: bytes, used_bytes: int, samples: int) -> bool:
    """Return whether a payload goes on beyond both its symbols and any padding that it needs."""
    return len(payload) > max(used_bytes, min_bytes(samples) - HEADER_BYTES)


def seal(payload: bytes, identity: bytes, mark: int = FORMAT_1_MARK) -> bytes:
    """Put the header in front of a payload."""
    front = label(mark, identity)
    return front + check(front + payload, identity) + payload


def unseal(data: bytes, identity: bytes, mark: int = FORMAT_1_MARK) -> bytes:
    """Return the payload of a whole stream made with this model, whose format has this ``mark``."""
    if is_sealed(data, identity) and data[0] >> 4 == mark:
        return data[HEADER_BYTES:]
    if is_sealed(label(mark, identity) + data[2:], identity):
        raise VlbrError("the stream is damaged in its header")
    if model_tag(data) != identity_tag(identity):
        raise VlbrError(
            f"the stream was made with another model ({model_tag(data)}, "
            f"not {identity_tag(identity)}){_newer_release_hint(data)}"
        )
    raise VlbrError("the stream is damaged or cut short: its check fails")


def is_sealed(data: bytes, identity: bytes) -> bool:
    """Return whether these bytes are a whole, undamaged stream of this model."""
    if not (HEADER_BYTES < len(data) <= MAX_BYTES and data[0] >> 4 in _FILE_MARKS):
        return False
    return data == seal(data[HEADER_BYTES:], identity, data[0] >> 4)


def identity_tag(identity: bytes) -> str:
    """Return the three hexadecimal digits of an identity that a stream carries."""
    return identity[:2].hex()[1:]


def model_tag(data: bytes) -> str:
    """Return the three hexadecimal digits by which a stream names its model."""
    if not data:
        raise VlbrError("the stream is empty")
    mark = data[0] >> 4
    if mark == PIPE_MARK:
        raise VlbrError(
            "not a vlbr file; if it is a live stream, it is cut short or of another model, "
            "whose folder --model must give"
        )
    if mark not in _FILE_MARKS:
        raise VlbrError("not a vlbr stream")
    if len(data) <= HEADER_BYTES:
        raise VlbrError("the stream is cut short")
    if len(data) > MAX_BYTES:
        raise VlbrError(f"not a vlbr stream: larger than the {MAX_BYTES >> 20} MiB allowed")
    return identity_tag(data)


def find_model(data: bytes, identities: Mapping[str, bytes]) -> str:
    """Return the name of the model, among ``identities``, that made this undamaged stream."""
    for name, identity in identities.items():
        if is_sealed(data, identity):
            return name
    for identity, mark in product(identities.values(), _FILE_MARKS):
        front = label(mark, identity)
        if data[:2] == front or is_sealed(front + data[2:], identity):
            unseal(data, identity, mark)  # it is this model's, so this raises and names the damage
    raise VlbrError(
        f"the stream was made with a model that is not shipped ({model_tag(data)}): "
        f"give its folder with --model{_newer_release_hint(data)}"
    )


def _newer_release_hint(data: bytes) -> str:
    """Formats after the second will share its mark, and be told apart by their models."""
    return "; it may be one that needs a newer vlbr-torch" if data[0] >> 4 == FORMAT_2_MARK else ""
