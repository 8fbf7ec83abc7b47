"""How long each end waits for what follows a moment, before it decides on that moment."""

import math

from vlbr_torch.errors import VlbrError

NOT_LIVE = "live coding needs a neural model whose look-ahead is bounded"

#: Packets of up to this many samples are chosen for their low delay.
_SHORT_PACKET = 2560
_FRAME = 160


def wait(look_ahead: float, length: int) -> int:
    """The samples to wait for networks with this look-ahead, given a packet's ``length``.

    Short packets go without the last quarter, which only a packet's last frames would see.

    >>> wait(3040, 5120), wait(3040, 2560)
    (3200, 2240)
    """
    if look_ahead == math.inf:
        raise VlbrError(NOT_LIVE)
    if length <= _SHORT_PACKET:
        return _FRAME * int(0.75 * look_ahead / _FRAME)
    return 2 * _FRAME * math.ceil(look_ahead / (2 * _FRAME))
