"""Messages to bytes and back, under one model's tables. ``docs/format.md`` gives the format."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import torch

from vlbr_torch.bitstream.entropy import rangecoder
from vlbr_torch.bitstream.entropy.channel import Channel, HuffmanMeter, Meter, Reader, Writer
from vlbr_torch.bitstream.entropy.tables import Table
from vlbr_torch.bitstream.v1 import container, fitting
from vlbr_torch.bitstream.v1.catalog import catalog
from vlbr_torch.bitstream.v1.detail import Rows, code_costs, code_detail
from vlbr_torch.bitstream.v1.duration_codebook import quantize_durations
from vlbr_torch.bitstream.v1.layers import code_message
from vlbr_torch.bitstream.v1.packets import (
    Packet,
    code_packet,
    validate_packet,
)
from vlbr_torch.bitstream.v1.priors import Priors
from vlbr_torch.bitstream.v1.segments import MAX_ORDER
from vlbr_torch.bitstream.v1.timeline import Timeline
from vlbr_torch.bitstream.v1.validation import validate
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.message import MAX_SAMPLES, Message

DURATION_METHODS = ("state", "phone", "codebook")
MAX_CODEWORDS = 4096


class Coder:
    """The entropy coder of one model. It can pack any valid message, whatever it was fitted on."""

    kind, mark = "coder", container.FILE_MARK

    def __init__(self, priors: Priors, tables: Mapping[str, Table]) -> None:
        self.priors, self.tables = priors, dict(tables)

    @classmethod
    def fit(
        cls,
        messages: Iterable[Message],
        order: int = MAX_ORDER,
        durations: str = "phone",
        codebook_size: int = 32,
        timing_context: bool = True,
        live_resolution: int = 1,
        live_depth: int = 6,
    ) -> "Coder":
        """Train the tables. Messages that differ only in pitch count once in the other layers.

        Args:
            messages: As the encoder will make them, with the detail layer at full depth.
            order: Of the phone n-gram, from 1 to 5.
            durations: Tokuda et al.'s method: ``state`` (1), ``phone`` (2) or ``codebook`` (3).
            codebook_size: For method 3.
            timing_context: If false, durations are coded given the phone alone, as in the paper.
            live_resolution, live_depth: The pitch resolution and detail depth of most live packets.
        """
        if not 1 <= order <= MAX_ORDER:
            raise VlbrError(f"the order of the phone n-gram must be from 1 to {MAX_ORDER}")
        if durations not in DURATION_METHODS:
            raise VlbrError(f"durations must be one of: {', '.join(DURATION_METHODS)}")
        if not 1 <= codebook_size <= MAX_CODEWORDS:
            raise VlbrError(f"a duration codebook has from 1 to {MAX_CODEWORDS} codewords")
        listed = [replace(m, states=()) if durations == "phone" else m for m in messages]
        if not listed:
            raise VlbrError("a coder cannot be fitted without messages")
        firsts, repeats = fitting.split_repeats(listed)
        for message in (*firsts, *repeats):
            validate(message)
        priors = fitting.fit_priors(firsts, codebook_size if durations == "codebook" else 0)
        if durations == "state" and not priors.layout.states:
            raise VlbrError("durations=state needs messages with state durations")
        quantize = cls(priors, {}).quantize
        firsts, repeats = list(map(quantize, firsts)), list(map(quantize, repeats))
        entries = catalog(len(priors.codebook), live_resolution, live_depth)
        widths = {"phone": order - 1} | ({} if timing_context else {"duration": 1, "state": 2})
        return cls(priors, fitting.fit_tables(priors, firsts, repeats, entries, widths))

    def validate(self, message: Message) -> None:
        """Raise `VlbrError`, naming the layer, unless the format can hold the message exactly."""
        validate(message)

    def code(self, channel: Channel, given: Message | None, most_samples: int) -> Message:
        """Pass a file's message through a channel, or with none ``given`` read one from it."""
        return code_message(channel, self.priors, given, most_samples)

    def quantize(self, message: Message) -> Message:
        """Bring state durations to this coder's method: drop them, keep them, or quantise them."""
        if self.priors.codebook:
            return quantize_durations(message, self.priors.codebook)
        if message.states and not self.priors.layout.states:
            return replace(message, states=())
        return message

    def pack(self, message: Message, identity: bytes) -> bytes:
        """The stream for a message, naming the model with this identity."""
        self.validate(message)
        writer = Writer(self.tables)
        self.code(writer, message, MAX_SAMPLES)
        least = container.least_bytes(message.samples) - container.HEADER_BYTES
        payload = rangecoder.encode(writer.intervals).ljust(least, b"\0")
        stream = container.seal(payload, identity, self.mark)
        if len(stream) > container.MAX_BYTES:
            raise VlbrError(f"the message needs over the {container.MAX_BYTES >> 20} MiB allowed")
        return stream

    def size(self, message: Message) -> int:
        """The bytes in the stream for a message."""
        return len(self.pack(message, bytes(4)))

    def unpack(self, data: bytes, identity: bytes) -> Message:
        """The message in a stream, which must be whole and of the model with this identity."""
        payload = container.unseal(bytes(data), identity, self.mark)
        decoder = rangecoder.RangeDecoder(payload)
        most_samples = min(MAX_SAMPLES, len(data) * container.SAMPLES_PER_BYTE)
        try:
            message = self.code(Reader(self.tables, decoder), None, most_samples)
            self.validate(message)
            padded = len(data) <= container.least_bytes(message.samples)
            if len(payload) > decoder.most_bytes and not padded:
                raise VlbrError("it goes on after its end")
        except VlbrError as error:
            raise VlbrError(f"the stream is damaged: {error}") from error
        return message

    def bits_by_layer(self, message: Message, huffman: bool = False) -> dict[str, float]:
        """The bits that each layer present takes, and ``framing``: header, layout and length.

        Unless it is padded, the stream is within one byte of their sum. With ``huffman``, symbols
        are charged as if each had a Huffman code.
        """
        self.validate(message)
        meter = (HuffmanMeter if huffman else Meter)(self.tables)
        self.code(meter, message, MAX_SAMPLES)
        return meter.totals(8 * container.HEADER_BYTES)

    def detail_bits(self, message: Message) -> np.ndarray:
        """What each detail code costs: ``(rows, depth)``. Cutting rows leaves the rest as it is."""
        if not message.detail:
            return np.zeros((0, 0))
        return code_costs(self.tables, self.priors.predictor, Timeline.of(message), message.detail)

    def at_depth(self, message: Message, depth: int) -> Message:
        """A message with the sender's full detail, brought to the rows that ``depth`` sends.

        ``depth`` is from 0, for no detail, to ``message.sizes.detail_depth``. More costs more bits.
        """
        detail = tuple(row[:depth] for row in message.detail) if depth else ()
        return replace(message, detail=detail)

    def code_packet_detail(
        self, channel: Channel, timeline: Timeline, given: Rows
    ) -> tuple[tuple[int, ...], ...]:
        """Pass a live packet's depth and rows through a channel. A reader is ``given`` none."""
        if depth := channel.symbol("packet_depth", (), len(given[0]) if given else 0):
            return code_detail(channel, self.priors.predictor, timeline, depth, given, live=True)
        return ()

    def unpack_packet(self, data: bytes, identity: bytes) -> Packet:
        """What a live packet holds. One that is damaged or of another model is refused."""
        if not container.is_packet(data, identity):
            raise VlbrError("the packet is damaged or of another model: its check fails")
        payload = bytes(data[: -container.CHECK_BYTES])
        decoder = rangecoder.RangeDecoder(payload)
        try:
            packet = code_packet(Reader(self.tables, decoder), self.priors, None)
            validate_packet(packet)
            if len(payload) > decoder.most_bytes:
                raise VlbrError("it goes on after its end")
        except VlbrError as error:
            raise VlbrError(f"the packet is damaged: {error}") from error
        return packet

    def packet_bits_by_layer(self, packet: Packet) -> dict[str, float]:
        """As `bits_by_layer`. Without state durations, ``phones`` includes their timing."""
        validate_packet(packet)
        meter = Meter(self.tables)
        code_packet(meter, self.priors, packet)
        return meter.totals(8 * container.CHECK_BYTES)

    def to_part(self) -> Part:
        """The coder as stored in a model."""
        options, arrays = self.priors.stored()
        for name, table in self.tables.items():
            arrays |= {f"{name}.contexts": table.contexts, f"{name}.frequencies": table.frequencies}
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return Part({"kind": self.kind, **options}, tensors)

    @classmethod
    def from_part(cls, part: Part) -> "Coder":
        """The coder that `to_part` stored."""
        return cls(*cls.stored(part, {}))

    @classmethod
    def stored(cls, part: Part, more: Mapping[str, int]) -> tuple[Priors, dict[str, Table]]:
        """A part's priors and tables. ``more`` gives further tables' numbers of symbols."""
        options = part.options(cls.kind)
        try:
            arrays = {key: tensor.cpu().numpy() for key, tensor in part.tensors.items()}
            priors = Priors.from_stored(options, arrays)
            sizes = {
                name: len(each.weights) for name, each in catalog(len(priors.codebook)).items()
            }
            sizes |= more
            tables = {
                name: Table(arrays[f"{name}.contexts"], arrays[f"{name}.frequencies"])
                for name in sizes
            }
        except (KeyError, TypeError) as error:
            raise VlbrError(f"the model's coder is incomplete: {error}") from error
        if any(tables[name].frequencies.shape[1] != sizes[name] for name in tables):
            raise VlbrError("the model's coder does not fit the stream format")
        return priors, tables
