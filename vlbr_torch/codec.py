"""The codec for recordings, streams and calls: one model's sender, range coder and receiver."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, Self, overload

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.aligning.aligner import Aligner, Segmentation
from vlbr_torch.audio.analysis import Analyzer, RecordingAnalyzer
from vlbr_torch.audio.convert import to_mono_16k
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.container import find_model, is_sealed
from vlbr_torch.bitstream.live.packets import PacketCoder
from vlbr_torch.bitstream.live.pipe import PipeReader
from vlbr_torch.coding.allocation import Allocation
from vlbr_torch.coding.batching import batches
from vlbr_torch.coding.left_out import peak_of, spoken_phones, warn_left_out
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
from vlbr_torch.coding.rate import RateControl, Rates, check_rate
from vlbr_torch.coding.receiver import Receiver
from vlbr_torch.coding.sender import Sender
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.interfaces import Recognizer, Synthesizer
from vlbr_torch.io.storage import StoredModel, load_model, shipped_models
from vlbr_torch.message import Message, Sizes
from vlbr_torch.neural_codec.checks import check_needs_no_text, rate_levels
from vlbr_torch.neural_codec.module import NeuralCodec
from vlbr_torch.neural_codec.relaxation import relax
from vlbr_torch.neural_codec.streaming import start_streaming
from vlbr_torch.ops.modes import eager_fp32, outside_inference_mode
from vlbr_torch.parts import TRAINED, Parts, usable_device
from vlbr_torch.phonetics.lexicon import load_lexicon
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.prosody.edit import F0_HOP, set_pitch
from vlbr_torch.prosody.pitch.contour import with_sizes

Waveform = Tensor | np.ndarray


class Codec:
    """Speech to a few dozen bytes and back. Use `load` to make one.

    Waveforms come in at any rate, as floats within ±1 or as integer PCM, with any channels. They
    go out as ``(N,)`` float32 at 16 kHz, on the codec's device. A list gives a list, batched.
    """

    def __init__(
        self,
        model: StoredModel,
        device: str | torch.device = "cpu",
        synthesizer: str | Synthesizer | None = None,
        recognizer: Recognizer | None = None,
    ) -> None:
        self.model, self.device = model, usable_device(device)
        self._parts, self._earlier = Parts(model.parts, self.device), dict[str, Codec]()
        if not isinstance(synthesizer, str | Synthesizer | None):
            raise VlbrError("a synthesiser must be a name or a vlbr_torch.interfaces.Synthesizer")
        if not isinstance(recognizer, Recognizer | None):
            raise VlbrError("a recogniser must be a vlbr_torch.interfaces.Recognizer")
        self._chosen_synthesizer, self._chosen_recognizer = synthesizer, recognizer
        with naming(model.name):
            if not isinstance(synthesizer, Synthesizer):
                self._parts.synthesizer_name(synthesizer)
            self.coder: Coder = self._parts["coder"]
            self.sizes: Sizes = self._parts.sizes

    @classmethod
    @outside_inference_mode
    def load(
        cls,
        model: str | os.PathLike[str] = "general",
        device: str | torch.device = "cpu",
        synthesizer: str | Synthesizer | None = None,
        trust: Collection[str] = (),
        recognizer: Recognizer | None = None,
    ) -> Self:
        """Load a shipped model by name, or any model by its folder.

        Args:
            model: ``"general"`` is the newest general model, and also reads what earlier ones sent.
            device: Where to compute.
            synthesizer: Your own, or ``"custom"``, ``"generator"``, ``"hsmm"`` or ``"hmm"``; by
                default the first of those that the model has. Any can decode any of its streams.
            trust: Python modules that the model may import a user's classes from.
            recognizer: Your own, in place of the model's.
        """
        return cls(load_model(model, trust), device, synthesizer, recognizer)

    @classmethod
    def for_stream(cls, data: bytes, device: str | torch.device = "cpu") -> Self:
        """The shipped model that made this stream."""
        return cls.load(find_model(data, shipped_models()), device)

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
        sent = self._send(waveform, sample_rate, self._rate_control(bitrate, max_bytes))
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
        packets = [self._saved_packets(each) for each in data]
        files = [self.unpack(each) for each, live in zip(data, packets, strict=True) if not live]
        rendered = iter(self.synthesize(files))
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
        rate_control = self._rate_control(bitrate, max_bytes)
        sent = self._send(waveform, sample_rate, rate_control)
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
        groups: defaultdict[Codec, dict[int, Message]] = defaultdict(dict)
        for index, (owner, each) in enumerate(map(self._route, message)):
            owner.coder.validate(each)
            groups[owner][index] = each
        found: dict[int, Tensor] = {}
        for owner, group in groups.items():
            found.update(zip(group, owner._receiver.render_all([*group.values()]), strict=True))
        return [found[index] for index in range(len(message))]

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
        rate_control, peaks = self._rate_control(bitrate, max_bytes), []

        def measured(block: Tensor) -> Tensor:
            peaks.append(peak_of(block))
            return block

        analysis = self._sender.analyze_stream(map(measured, blocks))
        if not spoken_phones(analysis.message):
            warn_left_out(max(peaks))
        _, (stream,) = self._sender.send([analysis], rate_control)
        return stream

    def decode_blocks(self, data: bytes) -> Iterator[Tensor]:
        """`decode` for one long stream, some 20 s at a time."""
        if packets := self._saved_packets(data):
            return self._play(packets)
        return self.owner_of(data)._receiver.render_blocks(self.unpack(data))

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
            return LiveEncoder(start, self._sender, self.packet_coder, bitrate, length, redundancy)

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
    ) -> Segmentation:
        """When each word and phone of ``text`` is said. A ``lexicon`` goes before the model's."""
        recording = to_mono_16k(waveform, sample_rate)
        return self.aligner.align([recording], text, load_lexicon(lexicon))[0]

    def posteriors(self, waveform: Waveform, sample_rate: int) -> Tensor:
        """``(frames, phones)`` probabilities every 20 ms. `phones` names the columns."""
        return self.aligner.posteriors([to_mono_16k(waveform, sample_rate)])

    @property
    def phones(self) -> tuple[str, ...]:
        """The names of the model's phones, by their indexes. The first is the pause."""
        return PHONES

    @property
    def aligner(self) -> Aligner:
        """`align` and `posteriors` for a recording that comes in chunks."""
        return Aligner(self._parts["features"], self.recognizer, self.device)

    def owner_of(self, data: bytes) -> "Codec":
        """The codec of the earlier generation that made this stream, or else this one."""
        earlier = self.model.earlier
        names = (name for name in earlier if is_sealed(bytes(data), earlier[name]))
        return self._generation(next(names, self.model.name))

    @cached_property
    @outside_inference_mode
    def synthesizer(self) -> Synthesizer:
        """The module whose ``generate(messages)`` gives vocoder parameters."""
        if isinstance(self._chosen_synthesizer, Synthesizer):
            return self._chosen_synthesizer.to(self.device)
        with naming(self.model.name):
            return self._parts[self._parts.synthesizer_name(self._chosen_synthesizer)]

    @cached_property
    @outside_inference_mode
    def recognizer(self) -> Recognizer:
        """The module whose ``recognize(features)`` gives phones and times."""
        if self._chosen_recognizer is not None:
            return self._chosen_recognizer.to(self.device)
        with naming(self.model.name):
            return self._parts.recognizer

    @cached_property
    @outside_inference_mode
    def neural_codec(self) -> NeuralCodec:
        """The module that it sends with. Decoding loads only that module's generator."""
        with naming(self.model.name):
            module = NeuralCodec.from_parts(self._parts, self.model)
        if self._chosen_recognizer is not None:
            module.custom_recognizer = self.recognizer
        return module

    @property
    def analyzer(self) -> Analyzer:
        """The analysis that the model was trained on: call it on samples at 16 kHz."""
        return RecordingAnalyzer(**asdict(self._parts["features"]))

    @cached_property
    def packet_coder(self) -> PacketCoder:
        """Between live packets and their bytes."""
        return PacketCoder(self.coder, self.model.identity, self.sizes)

    @cached_property
    def _receiver(self) -> Receiver:
        return Receiver(self.synthesizer, self.device)

    @cached_property
    def _sender(self) -> Sender:
        with naming(self.model.name):
            if self._is_neural:
                check_needs_no_text(self.neural_codec.generator)
                return self.neural_codec.sender()
            return self._parts.hmm_sender(self.recognizer)

    @property
    def _is_neural(self) -> bool:
        return "generator" in self.model.parts

    @property
    def _rates(self) -> Rates:
        with naming(self.model.name):
            return self._parts["rates"]

    def _check_untrained(self) -> None:
        if self._parts.are_trained:
            raise VlbrError(f"{self.model.name}: {TRAINED}")

    @torch.no_grad()
    def _send(
        self, waveforms: Sequence[Waveform], sample_rate: int, rate_control: RateControl
    ) -> list[tuple[Allocation, bytes]]:
        """What is sent of each recording, and its stream."""
        recordings = [to_mono_16k(waveform, sample_rate) for waveform in waveforms]
        sent: dict[int, tuple[Allocation, bytes]] = {}
        for group in batches([len(recording) for recording in recordings], self.device):
            analyses = self._sender.analyze([recordings[index] for index in group])
            allocations, streams = self._sender.send(analyses, rate_control)
            sent.update(zip(group, zip(allocations, streams, strict=True), strict=True))
        for index, recording in enumerate(recordings):
            if not spoken_phones(sent[index][0].message):
                warn_left_out(peak_of(recording), index)
        return [sent[index] for index in range(len(recordings))]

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

    def _rate_control(self, bitrate: float | None, max_bytes: int | None) -> RateControl:
        check_rate(bitrate, max_bytes)
        bitrate, quantize = bitrate or self._rates.bitrate, self._sender.quantize
        return RateControl(self.coder, self.model.identity, quantize, bitrate, max_bytes)

    def _generation(self, name: str) -> "Codec":
        """The codec for one of ``model.earlier``, or this one for any other name."""
        if name in self.model.earlier and name not in self._earlier:
            self._earlier[name] = Codec.load(name, self.device, self._chosen_synthesizer)
        return self._earlier.get(name, self)

    def _route(self, message: Message) -> tuple["Codec", Message]:
        """The codec that a message's codes belong to, and the message in that codec's sizes."""
        if not isinstance(message, Message):
            raise VlbrError(f"expected a Message, as from `analyze`, not {type(message).__name__}")
        owner = self._generation(f"{self.model.name}-{message.generation}")
        if message.has_codes and message.model not in (b"", owner._parts.fingerprint):
            raise VlbrError(
                f"{self.model.name}: the message's codes belong to another model, "
                f"of generation {message.generation}: "
                "use that one, or leave out the detail and the voices"
            )
        if message.sizes == owner.sizes:
            return owner, message
        with naming(owner.model.name):
            return owner, with_sizes(message, owner.sizes)
