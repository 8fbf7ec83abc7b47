"""Rate control for packets: each gets the highest rate level that its share of bytes pays for."""

import logging
from collections.abc import Callable, Sequence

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


def pitch_resolution(
    bitrate: float, length: int, redundancy: bool, sizes: Sizes, suited: Sequence[int]
) -> int:
    """The middle one of the resolutions that are ``suited`` to the model, or the coarsest of them.

    The coarsest serves at a low rate. A finer one is taken if a packet would end between knots.
    """
    is_rich = bitrate - extra_bitrate(length, redundancy) >= _COARSE_BELOW
    wanted = suited[len(suited) // 2] if is_rich else suited[0]
    spacings = [resolution.spacing for resolution in sizes.pitch_resolutions]
    return next(index for index in range(wanted, len(spacings)) if length % spacings[index] == 0)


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

    def best_packet(
        self, pack: Callable[[int], bytes], highest_level: int, samples: int, is_last: bool
    ) -> tuple[int, bytes]:
        """The highest rate level whose packet fits, or else 0, and that packet of ``samples``."""
        allowed = self._earned(samples) + self._saved / (1 if is_last else self._packets)
        allowed = min(allowed, 2 * self._share, 1 + pipe.MAX_PACKET_BYTES)
        low, high, data = 0, highest_level, pack(0)
        while low < high:
            level = (low + high + 1) // 2
            attempt = pack(level)
            if 1 + len(attempt) <= allowed:
                low, data = level, attempt
            else:
                high = level - 1
        return low, data

    def spend(self, data: bytes, samples: int, is_last: bool) -> None:
        """Count a packet that is sent, with its byte of framing."""
        bound = self._packets * self._share
        self._saved += self._earned(samples) - 1 - len(data)
        if self._saved < -bound and not (is_last or self._warned):
            log.warning(
                "%.0f bit/s is exceeded: phones, pitch and framing take more", self._bitrate
            )
            self._warned = True
        self._saved = min(max(self._saved, -bound), bound)

    def _earned(self, samples: int) -> float:
        return self._share * samples / self._length
