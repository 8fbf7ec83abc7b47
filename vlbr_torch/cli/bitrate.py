"""Saying so when ``--bitrate`` asks for a rate that the model cannot give."""

import logging
from collections import Counter

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.codec import Codec
from vlbr_torch.coding.rate import byte_budget

log = logging.getLogger(__name__)

#: A rate that is off by no more than this share counts as met.
_TOLERANCE = 0.1
#: The bytes that a stream takes however short it is: its header, its voice and its first pitch.
_OVERHEAD = 16


def measure(codec: Codec, data: bytes, samples: int, bitrate: int) -> Counter[str]:
    """What one stream adds to the totals that `warn_if_missed` takes."""
    budget = round(samples / SAMPLE_RATE * bitrate / 8)
    if len(data) < (1 - _TOLERANCE) * budget:  # perhaps only for long pauses, which earn no bytes
        budget = byte_budget(codec.unpack(data), bitrate)
    return Counter(streams=1, samples=samples, bytes=len(data), budget=budget)


def warn_if_missed(name: str, totals: Counter[str], bitrate: int) -> None:
    """Give the true rate of one stream or of many, if it is far from ``bitrate`` bit/s."""
    allowance = _OVERHEAD * totals["streams"]
    asked = totals["samples"] / SAMPLE_RATE * bitrate / 8
    if totals["bytes"] > (1 + _TOLERANCE) * asked + allowance:
        cause = "phones, timing and pitch take that much"
    elif totals["bytes"] < (1 - _TOLERANCE) * totals["budget"] - allowance:
        cause = "the model has no more to send"
    else:
        return
    actual = 8 * totals["bytes"] * SAMPLE_RATE / totals["samples"]
    log.warning("%s: coded at %.0f bit/s, not %d: %s", name, actual, bitrate, cause)


def warn_if_never_reached(sizes: list[int], packet_ms: int, bitrate: int) -> None:
    """The same for a live stream, from the bytes of its packets, of which pauses take few."""
    highest = 8000 * max(sizes, default=0) / packet_ms
    if len(sizes) > 2 and highest < (1 - _TOLERANCE) * bitrate:
        cause = "the model has no more to send"
        log.warning("sent at up to %.0f bit/s, not %d: %s", highest, bitrate, cause)
