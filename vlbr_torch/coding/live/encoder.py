"""The sending end of a live call."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.audio.convert import ScaleWatch, mix_chunk
from vlbr_torch.bitstream.live.packets import (
    NUMBERS,
    VOICE_INDEXES,
    Packet,
    PacketCoder,
    voice_indexes,
)
from vlbr_torch.coding.allocation import Allocation
from vlbr_torch.coding.analysis import Analysis
from vlbr_torch.coding.left_out import peak_of, spoken_phones, warn_left_out
from vlbr_torch.coding.live.rate import Budget
from vlbr_torch.coding.loudness import ENOUGH_PHONES
from vlbr_torch.coding.sender import Sender
from vlbr_torch.coding.splice import join
from vlbr_torch.coding.windows import Window, Windower
from vlbr_torch.message import Message
from vlbr_torch.ops.modes import eager_fp32


class StreamingEncoder(Protocol):
    """A model's networks in one transmission. A *chunk* is the speech of one packet."""

    #: Samples after a chunk that it waits for; at least 1.
    look_ahead: int

    def analyze(self, window: Window) -> Analysis:
        """The next chunk, with knots for its pitch and one voice, as the receiver will know it."""


class LiveEncoder:
    """Samples in, packets out. How the samples are divided among calls changes nothing.

    Args:
        start: Makes the networks' state for a new transmission.
        sender, coder: The model's.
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
        start: Callable[[], StreamingEncoder],
        sender: Sender,
        coder: PacketCoder,
        bitrate: float,
        length: int,
        redundancy: bool,
    ) -> None:
        self.seed = os.urandom(8)
        self._start, self._sender, self._coder = start, sender, coder
        self._bitrate, self._length, self._redundancy = bitrate, length, redundancy
        self._hash = hashlib.sha256()
        self._restart()

    def _restart(self) -> None:
        self._networks = self._start()
        self._windower = Windower(self._length, self._networks.look_ahead)
        self._budget, self._scale = Budget(self._bitrate, self._length), ScaleWatch()
        self._samples = self._number = self._spoken_phones = 0
        self._peak = 0.0
        self._previous: Message | None = None  # the phones, timing and pitch of the last packet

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
        return [self._encode(window, is_last=False) for window in self._windower.push(samples)]

    @eager_fp32
    def flush(self) -> list[bytes]:
        """The last packets, which end the transmission. Further samples start another."""
        windows = self._windower.flush()
        packets = [self._encode(window, is_last=window is windows[-1]) for window in windows]
        if not self._spoken_phones:
            warn_left_out(self._peak)
        self._restart()
        return packets

    @torch.no_grad()
    def _encode(self, window: Window, is_last: bool) -> bytes:
        analysis = self._networks.analyze(window)
        codes = self._codes_at_each_level(analysis)
        highest_level = len(codes) - 1 if any(map(any, codes[-1])) else 0
        packet = self._next_packet(analysis.message, is_last)

        def pack(rate_level: int) -> bytes:
            detail = tuple(tuple(frame[:rate_level]) for frame in codes[rate_level])
            return self._coder.pack(packet._replace(detail=detail if rate_level else ()))

        samples = analysis.message.samples
        rate_level, data = self._budget.best_packet(pack, highest_level, samples, is_last)
        if self._spoken_phones < ENOUGH_PHONES:
            allocation = Allocation.at_rate_level(analysis, rate_level)
            (matched,) = self._sender.match_loudness([allocation])
            packet = packet._replace(level=matched.message.voices[0].level)
            rate_level, data = self._budget.best_packet(pack, rate_level, samples, is_last)
        self._spoken_phones += spoken_phones(analysis.message)
        self._budget.spend(data, samples, is_last)
        return data

    def _codes_at_each_level(self, analysis: Analysis) -> list[list[list[int]]]:
        """A chunk's codes, by rate level and latent frame."""
        frames, highest = analysis.latents.shape
        levels = torch.arange(1 + highest)
        latents = analysis.latents.cpu().expand(1 + highest, -1, -1)
        return self._sender.quantize(latents, levels[:, None].expand(-1, frames)).long().tolist()

    def _next_packet(self, message: Message, is_last: bool) -> Packet:
        """The packet for a chunk, as yet without its detail."""
        is_first = self._previous is None
        if is_first:
            self._hash.update(self.seed)
            # `KnownVoice` counts from 0, so the first packet must carry the first indexes.
            self._number = int.from_bytes(self._hash.digest()) * VOICE_INDEXES % NUMBERS
        (voice,), phonetic = message.voices, replace(message, voices=())
        copied = [self._previous] if self._previous and self._redundancy else []
        indexes = voice_indexes(self._number, self._length, len(voice.vector))
        packet = Packet(
            self._number,
            self._length,
            is_first,
            is_last,
            bool(copied),
            join([*copied, phonetic]),
            voice.level,
            tuple(voice.vector[index] for index in indexes),
        )
        self._number, self._previous = (self._number + 1) % NUMBERS, phonetic
        return packet
