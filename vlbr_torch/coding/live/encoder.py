"""The sending end of a live call."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.audio.convert import ScaleWatch, mix_chunk
from vlbr_torch.bitstream.ladder import at_depth
from vlbr_torch.bitstream.live.packets import (
    NUMBERS,
    VOICE_PLACES,
    Packet,
    PacketCoder,
    voice_places,
)
from vlbr_torch.coding.left_out import has_speech, peak_of, warn_left_out
from vlbr_torch.coding.live.rate import Budget, pitch_resolution
from vlbr_torch.coding.splice import join
from vlbr_torch.interfaces import PieceSender
from vlbr_torch.message import Message
from vlbr_torch.ops.modes import eager_fp32


class LiveEncoder:
    """Samples in, packets out. How the samples are divided among calls changes nothing.

    Args:
        start: Gives the sender of one transmission, for a piece's length and a pitch resolution.
        coder: The model's.
        bitrate: In bit/s.
        length: Samples in a packet.
        redundancy: Whether each packet carries a copy of the one before.

    Attributes:
        seed: A transmission's first number is a hash of these bytes, of its first packet's samples
            and of the transmissions before. It is random, so that no decoder takes another
            encoder's packets for repeats. Set it to get the same packets every time.
    """

    def __init__(
        self,
        start: Callable[[int, int], PieceSender],
        coder: PacketCoder,
        bitrate: float,
        length: int,
        redundancy: bool,
    ) -> None:
        self.seed = os.urandom(8)
        self._start, self._coder, self._bitrate = start, coder, bitrate
        self._length, self._redundancy = length, redundancy
        self._hash = hashlib.sha256()
        self._peak = 0.0
        self._restart()

    @eager_fp32
    def push(self, chunk: Tensor | np.ndarray) -> list[bytes]:
        """The packets that these samples at 16 kHz complete."""
        if isinstance(chunk, Tensor | np.ndarray) and 0 in chunk.shape:
            return []
        samples = mix_chunk(self._scale.as_float(chunk))
        samples = samples.detach().to("cpu", torch.float32, copy=True)
        self._hash.update(samples[: max(0, self._length - self._samples)].numpy().tobytes())
        self._samples += len(samples)
        self._peak = max(self._peak, peak_of(samples))
        return [self._encode(piece, False) for piece in self._sender.push(samples)]

    @eager_fp32
    def flush(self) -> list[bytes]:
        """The last packets, which end the transmission. Further samples start another."""
        pieces = self._sender.flush()
        packets = [self._encode(piece, at == len(pieces)) for at, piece in enumerate(pieces, 1)]
        if not self._has_spoken:
            warn_left_out(self._peak)
        self._restart()
        return packets

    def _restart(self) -> None:
        sizes = self._coder.sizes
        resolution = pitch_resolution(self._bitrate, self._length, self._redundancy, sizes)
        self._sender = self._start(self._length, resolution)
        self._budget, self._scale = Budget(self._bitrate, self._length), ScaleWatch()
        self._samples = self._number = 0
        self._peak, self._has_spoken = 0.0, False
        self._before: Message | None = None

    def _encode(self, piece: Message, last: bool) -> bytes:
        self._has_spoken |= has_speech(piece)
        if self._before is None:
            self._hash.update(self.seed)
            # `KnownVoice` counts from 0, so the first packet must carry the first places.
            self._number = int.from_bytes(self._hash.digest()) * VOICE_PLACES % NUMBERS
        ((_, level, vector),), plain = piece.voices, replace(piece, voices=(), detail=())
        copied = [self._before] if self._before and self._redundancy else []
        values = tuple(vector[at] for at in voice_places(self._number, self._length, len(vector)))
        first, message = self._before is None, join([*copied, plain])
        packet = Packet(
            self._number, self._length, first, last, bool(copied), message, level, values
        )
        self._number, self._before = (self._number + 1) % NUMBERS, plain

        def pack(depth: int) -> bytes:
            detail = at_depth(self._coder.coder, piece, depth).detail
            return self._coder.pack(packet._replace(detail=detail))

        most = piece.sizes.detail_depth if any(map(any, piece.detail)) else 0
        return self._budget.spend(pack, most, piece.samples, last)
