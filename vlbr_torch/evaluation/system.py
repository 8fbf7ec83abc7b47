"""What the runner needs of a codec, ours or another."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from torch import Tensor

from vlbr_torch.evaluation.spool import Spool

#: The bytes that are sent for one recording, and the ``(N,)`` blocks that are received, at 16 kHz.
Transmission = tuple[bytes, Iterable[Tensor]]


@dataclass(frozen=True)
class System:
    """A codec at one setting.

    Attributes:
        name: What its figures and its folder are called.
        transmit: Sends a recording. It also gets the recording's name, to seed any chance.
        description: What a reader or a listener's file needs to tell it from any other.
        identity: A digest of its weights or its program. Kept scores are stale once it changes.
        nominal_rate: A peer's rate in bit/s. Without one, the streams' size gives the rate.
        stream_suffix: How the names of its streams end.
    """

    name: str
    transmit: Callable[[Spool, str], Transmission]
    description: str
    identity: str | None
    nominal_rate: float | None = None
    stream_suffix: str = ".vlbr"
