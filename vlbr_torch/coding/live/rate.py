"""Rate control for packets: each gets the deepest detail that its share of the bytes pays for."""

import logging
from collections.abc import Callable

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.live import pipe
from vlbr_torch.bitstream.live.packets import LENGTHS
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import GRID, Sizes

log = logging.getLogger(__name__)

DEFAULT_PACKET_MS = 320

#: What each packet spends on its framing and on starting its layers afresh.
_BITS_A_PACKET = 64
_COPY_BITRATE = 200
#: What fluent speech takes without any detail. Packets off the grid need finer knots of pitch.
_LEAST_BITRATE, _LEAST_BITS_A_PACKET, _LEAST_COPY_BITRATE, _FINE_PITCH_BITRATE = 110, 60, 80, 80
_COARSE_BELOW = 380  # bit/s, for default packets without a copy
_MOST_SAVED = 15_360  # samples whose bytes a pause can put by


def packet_length(packet_ms: int) -> int:
    """The samples in a packet of so many milliseconds, if the format has such packets."""
    lengths = {1000 * length // SAMPLE_RATE: length for length in LENGTHS}
    if packet_ms not in [*lengths]:
        raise VlbrError(f"a packet lasts 80 to 1280 ms, in steps of 40 ms, and not {packet_ms!r}")
    return lengths[packet_ms]


def extra_bitrate(length: int, redundancy: bool) -> float:
    """What these packets need beyond default ones, in bit/s, to leave as much for the detail."""
    more_packets = SAMPLE_RATE / length - 1000 / DEFAULT_PACKET_MS
    return _BITS_A_PACKET * max(0, more_packets) + _COPY_BITRATE * redundancy


def check_live_rate(bitrate: float, length: int, redundancy: bool) -> None:
    """Refuse a rate that speech exceeds in such packets: a call would fall ever further behind."""
    least = _LEAST_BITRATE + _LEAST_BITS_A_PACKET * SAMPLE_RATE / length
    least += _LEAST_COPY_BITRATE * redundancy + _FINE_PITCH_BITRATE * bool(length % GRID)
    if bitrate < round(least):
        raise VlbrError(
            f"packets of {1000 * length // SAMPLE_RATE} ms need at least {round(least)} bit/s, "
            f"not {bitrate:g}: raise the rate, or make the packets longer"
        )


def pitch_resolution(bitrate: float, length: int, redundancy: bool, sizes: Sizes) -> int:
    """The middle resolution, or the coarsest, unless a packet's end needs a finer one.

    The coarsest serves at a low rate, and in the second generation, whose codes refine the pitch.
    """
    rich = bitrate - extra_bitrate(length, redundancy) >= _COARSE_BELOW
    wanted = int(rich and sizes.generation == 1)
    spacings = [each.spacing for each in sizes.pitch_resolutions]
    return next(at for at in range(wanted, len(spacings)) if length % spacings[at] == 0)


class Budget:
    """The bytes of one transmission at ``bitrate`` bit/s, with a pipe's framing counted.

    What a pause leaves over is spent on the speech after it, but no packet is given more than
    twice its share.
    """

    def __init__(self, bitrate: float, length: int) -> None:
        self._bitrate, self._length = bitrate, length
        self._share = bitrate * length / SAMPLE_RATE / 8
        self._packets = max(1, _MOST_SAVED / length)  # over which savings are spent
        self._saved, self._warned = -float(pipe.OPENING_BYTES), False

    def spend(self, pack: Callable[[int], bytes], most: int, samples: int, last: bool) -> bytes:
        """``pack(depth)`` for the greatest depth up to ``most`` that fits, or else for 0."""
        earned = self._share * samples / self._length
        allowed = earned + self._saved / (1 if last else self._packets)
        allowed = min(allowed, 2 * self._share, 1 + pipe.MAX_PACKET_BYTES)
        low, high, data = 0, most, pack(0)
        while low < high:
            depth = (low + high + 1) // 2
            if 1 + len(attempt := pack(depth)) <= allowed:
                low, data = depth, attempt
            else:
                high = depth - 1
        bound = self._packets * self._share
        self._saved += earned - 1 - len(data)
        if self._saved < -bound and not (last or self._warned):
            log.warning(
                "%.0f bit/s is exceeded: phones, pitch and framing take more", self._bitrate
            )
            self._warned = True
        self._saved = min(max(self._saved, -bound), bound)
        return data
