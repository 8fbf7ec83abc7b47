"""The codec for recordings, streams and calls: one model's sender, range coder and receiver."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.audio.convert import all_to_mono_16k, to_mono_16k
from vlbr_torch.bitstream.batches import stream_lengths, unpack_tokens
from vlbr_torch.bitstream.container import is_sealed
from vlbr_torch.bitstream.live.pipe import PipeReader
from vlbr_torch.coding.allocation import Allocation
from vlbr_torch.coding.left_out import peak_of, spoken_phones, warn_left_out, warn_of_speechless
from vlbr_torch.coding.live.decoder import LiveDecoder, LiveModel
from vlbr_torch.coding.live.encoder import LiveEncoder
from vlbr_torch.coding.live.rate import (
    DEFAULT_PACKET_MS,
    check_live_rate,
    extra_bitrate,
    packet_length,
    pitch_resolution,
)
from vlbr_torch.coding.live.waits import NOT_LIVE
from vlbr_torch.coding.rate import RateControl, check_rate
from vlbr_torch.coding.sender import Sender
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.loaded_model import LoadedModel
from vlbr_torch.message import Message
from vlbr_torch.neural_codec.checks import rate_levels
from vlbr_torch.neural_codec.relaxation import relax
from vlbr_torch.neural_codec.streaming import start_streaming
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.prosody.edit import F0_HOP, set_pitch
from vlbr_torch.tokens import Tokens

if TYPE_CHECKING:
    from vlbr_torch.aligning.aligner import Segmentation

Waveform = Tensor | np.ndarray
Item = TypeVar("Item")


class Codec(LoadedModel):
    """Speech to a few dozen bytes and back. Use `load` to make one.

    Waveforms come in at any rate, as floats within ±1 or as integer PCM, with any channels. They
    go out as ``(N,)`` float32 at 16 kHz, on the codec's device. A list gives a list, batched.
    """

    @overload
    def encode(
        self,
        waveform: Waveform,
        sample_rate: int,
        bitrate: float | None = None,
        max_bytes: int | None = None,
    ) -> bytes: ...
    @overload
    def encode(
        self,
        waveform: Sequence[Waveform],
        sample_rate: int,
        bitrate: float | None = None,
        max_bytes: int | None = None,
    ) -> list[bytes]: ...
    @eager_fp32
    def encode(
        self,
        waveform: Any,
        sample_rate: int,
        bitrate: float | None = None,
        max_bytes: int | None = None,
    ) -> Any:
        """`analyze`, then `pack`."""
        if not isinstance(waveform, list | tuple):
            return self.encode([waveform], sample_rate, bitrate, max_bytes)[0]
        self._check_untrained()
        sent = _send(waveform, sample_rate, *self._rate_control(bitrate, max_bytes))
        return [stream for _, stream in sent]

    @overload
    def decode(self, data: bytes) -> Tensor: ...
    @overload
    def decode(self, data: Sequence[bytes]) -> list[Tensor]: ...
    @eager_fp32
    def decode(self, data: Any) -> Any:
        """`unpack`, then `synthesize`. A live stream that was saved is played from end to end."""
        if not isinstance(data, list | tuple):
            return self.decode([data])[0]
        packets = list(map(self._saved_packets, data))
        files = [stream for stream, live in zip(data, packets, strict=True) if not live]
        rendered = iter(_by_owner(Codec._decode_own, [(self.owner_of(one), one) for one in files]))
        return [torch.cat([*self._play(live)]) if live else next(rendered) for live in packets]

    @overload
    def analyze(
        self,
        waveform: Waveform,
        sample_rate: int,
        bitrate: float | None = None,
        max_bytes: int | None = None,
    ) -> Message: ...
    @overload
    def analyze(
        self,
        waveform: Sequence[Waveform],
        sample_rate: int,
        bitrate: float | None = None,
        max_bytes: int | None = None,
    ) -> list[Message]: ...
    @eager_fp32
    def analyze(
        self,
        waveform: Any,
        sample_rate: int,
        bitrate: float | None = None,
        max_bytes: int | None = None,
    ) -> Any:
        """The message that would be sent.

        Args:
            waveform: One recording, or a list of them.
            sample_rate: In Hz.
            bitrate: Bit/s, framing included; by default the model's own. Phones, timing and pitch
                are always sent, so a very short recording can take more.
            max_bytes: A firm limit in place of ``bitrate``. If it cannot be met, the error says
                how many bytes are needed.
        """
        if not isinstance(waveform, list | tuple):
            return self.analyze([waveform], sample_rate, bitrate, max_bytes)[0]
        sender, rate_control = self._rate_control(bitrate, max_bytes)
        sent = _send(waveform, sample_rate, sender, rate_control)
        messages = (rate_control.tokens([allocation]).to_messages()[0] for allocation, _ in sent)
        return [replace(message, model=self._parts.fingerprint) for message in messages]

    @overload
    def synthesize(self, message: Message) -> Tensor: ...
    @overload
    def synthesize(self, message: Sequence[Message]) -> list[Tensor]: ...
    @eager_fp32
    def synthesize(self, message: Any) -> Any:
        """The speech that a message stands for, ``message.samples`` long."""
        if isinstance(message, Message):
            return self.synthesize([message])[0]
        return _by_owner(Codec._synthesize_own, list(map(self._route, message)))

    @eager_fp32
    def pack(self, message: Message) -> bytes:
        """The stream for a message. `unpack` gives back exactly the same message."""
        owner, message = self._route(message)
        owner._check_untrained()
        return owner.coder.pack(message, owner.model.identity)

    @eager_fp32
    def unpack(self, data: bytes) -> Message:
        """The message in a stream of this model. A damaged stream is refused."""
        owner = self.owner_of(data)
        message = owner.coder.unpack(data, owner.model.identity)
        return replace(message, sizes=owner.sizes, model=owner._parts.fingerprint)

    @torch.no_grad()
    @eager_fp32
    def encode_blocks(
        self, blocks: Iterable[Tensor], bitrate: float | None = None, max_bytes: int | None = None
    ) -> bytes:
        """`encode` for one long recording, as consecutive float ``(N,)`` blocks at 16 kHz."""
        self._check_untrained()
        sender, rate_control = self._rate_control(bitrate, max_bytes)
        peaks = []

        def measured(block: Tensor) -> Tensor:
            peaks.append(peak_of(block))
            return block

        analysis = sender.analyze_chunks(map(measured, blocks))
        if not spoken_phones(analysis.message):
            warn_left_out(max(peaks))
        ((_, stream),) = sender.send([analysis], rate_control)
        return stream

    @eager_fp32
    def decode_blocks(self, data: bytes) -> Iterator[Tensor]:
        """`decode` for one long stream, some 20 s at a time."""
        if packets := self._saved_packets(data):
            return self._play(packets)
        owner = self.owner_of(data)
        return owner._receiver.render_blocks(owner._unpack_tokens([data]))

    def encoder(
        self,
        bitrate: float | None = None,
        packet_ms: int = DEFAULT_PACKET_MS,
        redundancy: bool = False,
    ) -> LiveEncoder:
        """Start live coding.

        Args:
            bitrate: Bit/s, with all of a pipe's framing counted. By default the model's own, and
                more for short packets and for redundancy.
            packet_ms: The speech in a packet: 80 to 1280 ms, in steps of 40.
            redundancy: Add to each packet the phones, timing and pitch of the one before.
        """
        check_rate(bitrate, None)
        length = packet_length(packet_ms)
        if bitrate:
            check_live_rate(bitrate, length, redundancy)
        self._check_untrained()
        with naming(self.model.name):
            if not self._is_neural:
                raise VlbrError(NOT_LIVE)
            bitrate = bitrate or self._rates.live_bitrate + extra_bitrate(length, redundancy)
            suited = self.neural_codec.encoder.pitch_resolutions
            resolution = pitch_resolution(bitrate, length, redundancy, self.sizes, suited)
            start = partial(start_streaming, self.neural_codec, length, resolution)
            return LiveEncoder(
                start, self._sender(), self.packet_coder, bitrate, length, redundancy
            )

    def decoder(self) -> LiveDecoder:
        """Start live decoding, at any packet of any transmission."""
        known = {self.model.name: self.model.identity} | self.model.earlier
        self.live_model()
        return LiveDecoder({known[name]: partial(self.live_model, name) for name in known})

    def live_model(self, name: str = "") -> LiveModel:
        """What a `LiveDecoder` needs of this model, or of the earlier generation of this name."""
        owner = self._generation(name)
        with naming(owner.model.name):
            return LiveModel(owner.packet_coder, owner._receiver)

    @eager_fp32
    def relax(self, waveform: Waveform, sample_rate: int, depth: int | None = None) -> Any:
        """A differentiable `analyze`: soft phones and ``depth`` detail codes, by default all.

        ``vocode(codec.synthesizer.trajectories(conditions))`` is the differentiable `synthesize`.
        """
        depth = self.sizes.detail_depth if depth is None else depth
        if not self._is_neural:
            raise VlbrError(f"{self.model.name}: relax needs a model with a neural generator")
        (rate_level,) = rate_levels(depth, None, 1, self.sizes)
        return relax(self.neural_codec, to_mono_16k(waveform, sample_rate), rate_level)

    @eager_fp32
    def compose(self, text: str, **options: Any) -> Message:
        """A message that says ``text``. See `vlbr_torch.tts.compose.compose` for the options."""
        from vlbr_torch.tts.compose import compose

        return replace(compose(text, self.model, **options), model=self._parts.fingerprint)

    def pitch(self, message: Message) -> Tensor:
        """The F0 that a message decodes with: Hz for every 10 ms, and 0 where it is unvoiced."""
        owner, message = self._route(message)
        owner.coder.validate(message)
        return owner._receiver.f0(message, F0_HOP)

    def set_pitch(self, message: Message, f0: float | Sequence[float] | Waveform) -> Message:
        """The message with another `pitch`: one value in Hz, or one for every 10 ms."""
        owner, message = self._route(message)
        return set_pitch(message, f0, owner.pitch, owner.synthesizer.pitch_codes)

    def align(
        self,
        waveform: Waveform,
        sample_rate: int,
        text: str,
        lexicon: str | os.PathLike[str] | None = None,
    ) -> "Segmentation":
        """When each word and phone of ``text`` is said. A ``lexicon`` goes before the model's."""
        recording = to_mono_16k(waveform, sample_rate)
        return self.aligner.align([recording], text, self.language(lexicon))[0]

    def posteriors(self, waveform: Waveform, sample_rate: int) -> Tensor:
        """``(frames, phones)`` probabilities every 20 ms. `phones` names the columns."""
        return self.aligner.posteriors([to_mono_16k(waveform, sample_rate)])

    def _saved_packets(self, data: bytes) -> list[bytes]:
        """The packets in the bytes of a live stream, or none for a file stream."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise VlbrError(f"a stream is bytes, not {type(data).__name__}")
        identities = {self.model.name: self.model.identity} | self.model.earlier
        if any(is_sealed(bytes(data), identity) for identity in identities.values()):
            return []
        return PipeReader(identities).push(bytes(data))

    def _play(self, packets: Sequence[bytes]) -> Iterator[Tensor]:
        decoder = self.decoder()
        for packet in packets:
            yield decoder.push(packet).to(self.device)
        yield decoder.flush().to(self.device)

    def _rate_control(
        self, bitrate: float | None, max_bytes: int | None
    ) -> tuple[Sender, RateControl]:
        check_rate(bitrate, max_bytes)
        sender, bitrate = self._sender(), bitrate or self._rates.bitrate
        identity = self.model.identity
        return sender, RateControl(self.coder, identity, sender.quantize, bitrate, max_bytes)

    def _unpack_tokens(self, streams: Sequence[bytes]) -> Tokens:
        identity, fingerprint = self.model.identity, self._parts.fingerprint
        return unpack_tokens(self.coder, streams, identity, self.sizes, fingerprint)

    def _decode_own(self, streams: Sequence[bytes]) -> list[Tensor]:
        lengths = stream_lengths(self.coder, streams, self.model.identity)
        return self._receiver.render_all(
            lengths, lambda indexes: self._unpack_tokens([streams[i] for i in indexes])
        )

    def _synthesize_own(self, messages: Sequence[Message]) -> list[Tensor]:
        for message in messages:
            self.coder.validate(message)
        lengths = [message.samples for message in messages]
        return self._receiver.render_all(
            lengths, lambda indexes: Tokens.from_messages([messages[i] for i in indexes])
        )


def _send(
    waveforms: Sequence[Waveform], sample_rate: int, sender: Sender, rate_control: RateControl
) -> list[tuple[Allocation, bytes]]:
    """What is sent of each recording, and its stream."""
    with torch.no_grad():
        recordings = all_to_mono_16k(waveforms, sample_rate)
    sent = sender.encode(recordings, rate_control)
    warn_of_speechless(recordings, [allocation.message for allocation, _ in sent])
    return sent


def _by_owner(
    render: Callable[[Codec, Sequence[Item]], list[Tensor]], items: Sequence[tuple[Codec, Item]]
) -> list[Tensor]:
    """The speech for each item, in order. Each codec renders all of its own items together."""
    owners = dict.fromkeys(owner for owner, _ in items)
    rendered = {
        codec: iter(render(codec, [item for owner, item in items if owner is codec]))
        for codec in owners
    }
    return [next(rendered[owner]) for owner, _ in items]
