"""The tables that every coder stores: their alphabets, and how training should treat them."""

from typing import NamedTuple

import numpy as np

from vlbr_torch.bitstream.entropy.channel import NUMBER_SYMBOLS
from vlbr_torch.bitstream.layers.pitch import KNOT_SYMBOLS, NO_PITCH, REGISTERS
from vlbr_torch.bitstream.limits import (
    ACCENT_VALUES,
    EMBEDDED_MAX_CODE,
    EMBEDDED_MAX_LEVEL,
    VOICE_LIMIT,
    VOICE_SIZE,
)
from vlbr_torch.message import LABELS, LEVELS


class TableSpec(NamedTuple):
    """How a table is made.

    Attributes:
        weights: What each symbol's probability is proportional to before any training.
        max_rows: The most contexts that get a row of their own.
        floor: The share of each row that stays with ``weights``. Choices that users make, such as
            level and rate, are not fairly shown by training messages.
    """

    weights: tuple[float, ...]
    max_rows: int = 100
    floor: float = 0.0

    @property
    def prior(self) -> np.ndarray:
        """The weights as probabilities."""
        return np.array(self.weights) / sum(self.weights)


def _flat(symbols: int) -> tuple[float, ...]:
    return (1.0,) * symbols


def _peaked(symbols: int, peak: int) -> tuple[float, ...]:
    return tuple(1 / (1 + abs(symbol - peak)) ** 2 for symbol in range(symbols))


def catalog(
    phones: int, codewords: int, live_resolution: int = 0, live_rate_level: int = 0
) -> dict[str, TableSpec]:
    """Return the tables, by name, of a coder with so many phones and duration codewords.

    Live packets state their pitch resolution and rate level most cheaply at the given ones.
    """
    knot = _peaked(KNOT_SYMBOLS, KNOT_SYMBOLS // 2 - 1)
    resolutions = tuple(30 if kind == live_resolution else 1 for kind in range(NO_PITCH + 1))
    # Rate control varies the rate level from packet to packet, and a pause has no codes.
    distances = (level - live_rate_level for level in range(1, EMBEDDED_MAX_LEVEL + 1))
    rate_levels = tuple(1 / (9 + distance**2) ** 2 for distance in distances)
    rate_levels = (sum(rate_levels) / 8, *rate_levels)
    three_valued = TableSpec(tuple(200 if value < 3 else 1 for value in range(ACCENT_VALUES)), 40)
    rises = tuple(1 / (4 + min(rise, ACCENT_VALUES - rise)) ** 2 for rise in range(ACCENT_VALUES))
    return {
        "layout": TableSpec((31, 1), floor=1.0),
        "phone": TableSpec(_flat(phones + 1), 2400),
        "duration": TableSpec(_flat(NUMBER_SYMBOLS), 1000),
        "state": TableSpec(_flat(NUMBER_SYMBOLS), 1000),
        "codeword": TableSpec(_flat(max(codewords, 1) + 1), phones + 3),
        "pitch_label": TableSpec(_flat(LABELS), 200),
        "energy_label": TableSpec(_flat(LABELS), 300),
        "voicing": TableSpec((15, 1), 1000),
        "pitch_kind": TableSpec((4, 4, 4, 2, 1), floor=0.2),
        "register": TableSpec(_flat(REGISTERS), floor=0.1),
        "knot": TableSpec(knot, 1400),
        "accent_size": TableSpec(_peaked(ACCENT_VALUES, 2)),
        "accent_start": TableSpec(rises, 60),
        "accent_amplitude": TableSpec(tuple(0.85**value for value in range(ACCENT_VALUES))),
        "accent_tilt": three_valued,
        "accent_peak": three_valued,
        "accent_follows": TableSpec((1, 1)),
        "level": TableSpec(_flat(LEVELS), floor=0.2),
        "voice_size": TableSpec(_flat(VOICE_SIZE + 1), floor=0.02),
        "voice": TableSpec(_flat(2 * VOICE_LIMIT + 1), floor=0.05),
        "voice_follows": TableSpec((3, 1), floor=0.1),
        "voice_gap": TableSpec(_flat(NUMBER_SYMBOLS), floor=0.5),
        "has_detail": TableSpec((1, 1), floor=0.1),
        "cut": TableSpec((1, 3), floor=1.0),
        "pause_codes": TableSpec((31, 1)),
        "detail": TableSpec(_peaked(2 * EMBEDDED_MAX_CODE + 1, EMBEDDED_MAX_CODE), 4000),
        "packet_short": TableSpec((63, 1), floor=1.0),
        "packet_phone": TableSpec(_flat(phones), phones + 4),
        "packet_boundary": TableSpec((3, 1), 1000),
        "packet_pitch_kind": TableSpec(resolutions, floor=1.0),
        "packet_knot": TableSpec(knot, 300),
        "packet_depth": TableSpec(rate_levels, floor=1.0),
        "packet_pause_codes": TableSpec((3, 1)),
    }
