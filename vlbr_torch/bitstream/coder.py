"""Messages to bytes and back, under one model's tables. ``docs/format.md`` gives the format."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from vlbr_torch.bitstream import container, rangecoder
from vlbr_torch.bitstream.catalog import catalog
from vlbr_torch.bitstream.channel import HuffmanMeter, Meter, Reader, Tally, Writer
from vlbr_torch.bitstream.detail import code_detail
from vlbr_torch.bitstream.duration_codebook import fit_durations, quantize_durations
from vlbr_torch.bitstream.estimation import estimate
from vlbr_torch.bitstream.layers import LAYERS, Habits, Layout, code_message
from vlbr_torch.bitstream.packets import (
    PACKET_SAMPLES,
    Packet,
    code_packet,
    cut_message,
    validate_packet,
)
from vlbr_torch.bitstream.pitch import LABELS, knot_times, nearest_syllables
from vlbr_torch.bitstream.segments import MAX_ORDER
from vlbr_torch.bitstream.tables import Context, Table
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.bitstream.validation import HOPS, MAX_STATES, validate
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import MAX_SAMPLES, PITCH_GRADES, PITCH_RANGE, Knots, Message
from vlbr_torch.storage import Part

DURATION_METHODS = ("state", "phone", "codebook")
MAX_CODEWORDS = 4096

#: About this many live packets are cut from the training messages.
_TRAINING_PACKETS = 20_000


class Coder:
    """The entropy coder of one model. It can pack any valid message, whatever it was fitted on."""

    def __init__(self, habits: Habits, tables: Mapping[str, Table]) -> None:
        self.habits, self.tables = habits, dict(tables)

    @classmethod
    def fit(
        cls,
        messages: Iterable[Message],
        order: int = MAX_ORDER,
        durations: str = "phone",
        codebook_size: int = 32,
        timing_context: bool = True,
        live_grade: int = 1,
        live_depth: int = 6,
    ) -> "Coder":
        """Train the tables. Messages that differ only in pitch count once in the other layers.

        Args:
            messages: As the encoder will make them, with the detail layer at full depth.
            order: Of the phone n-gram, from 1 to 5.
            durations: Tokuda et al.'s method: ``state`` (1), ``phone`` (2) or ``codebook`` (3).
            codebook_size: For method 3.
            timing_context: If false, durations are coded given the phone alone, as in the paper.
            live_grade, live_depth: The pitch grade and detail depth of most live packets.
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
        for message in listed:
            validate(message)
        layout = Counter(map(Layout.of, listed)).most_common(1)[0][0]
        if durations != "phone" and not layout.states:
            raise VlbrError(f"durations={durations} needs messages with state durations")
        codebook = fit_durations(listed, codebook_size) if durations == "codebook" else ()
        vectors = int(any(voice.vector for message in listed for voice in message.voices))
        coder = cls(Habits(layout, _label_cents(listed), codebook, vectors), {})

        counts = coder._count([coder.quantize(message) for message in listed])
        widths = {"phone": order - 1} | ({} if timing_context else {"duration": 1, "state": 2})
        for name, width in widths.items():
            counts[name] = _shorten(counts[name], width)
        for name, entry in catalog(len(codebook), live_grade, live_depth).items():
            coder.tables[name] = estimate(counts[name], entry.prior, entry.most_rows, entry.floor)
        return coder

    def _count(self, messages: Sequence[Message]) -> dict[str, Counter[tuple[Context, int]]]:
        tally, live = Tally(), Tally()
        stride = 1 + sum(m.samples for m in messages) // (PACKET_SAMPLES * _TRAINING_PACKETS)
        seen = set()
        for message in messages:
            key = (message.samples, message.phones, message.durations, message.detail)
            tally.muted = live.muted = frozenset(LAYERS) - {"pitch"} if key in seen else frozenset()
            seen.add(key)
            code_message(tally, self.habits, message, MAX_SAMPLES)
            for piece in cut_message(message, stride):
                code_packet(live, self.habits, Packet(0, piece, 0))
        tally.counts.update({k: v for k, v in live.counts.items() if k.startswith("packet_")})
        return tally.counts

    def quantize(self, message: Message) -> Message:
        """Bring state durations to this coder's method: drop them, keep them, or quantise them."""
        if self.habits.codebook:
            return quantize_durations(message, self.habits.codebook)
        if message.states and not self.habits.layout.states:
            return replace(message, states=())
        return message

    def pack(self, message: Message, identity: bytes) -> bytes:
        """The stream for a message, naming the model with this identity."""
        validate(message)
        writer = Writer(self.tables)
        code_message(writer, self.habits, message, MAX_SAMPLES)
        least = container.least_bytes(message.samples) - container.HEADER_BYTES
        stream = container.seal(rangecoder.encode(writer.intervals).ljust(least, b"\0"), identity)
        if len(stream) > container.MAX_BYTES:
            raise VlbrError(f"the message needs over the {container.MAX_BYTES >> 20} MiB allowed")
        return stream

    def unpack(self, data: bytes, identity: bytes) -> Message:
        """The message in a stream, which must be whole and of the model with this identity."""
        payload = container.unseal(bytes(data), identity)
        decoder = rangecoder.RangeDecoder(payload)
        most_samples = min(MAX_SAMPLES, len(data) * container.SAMPLES_PER_BYTE)
        try:
            message = code_message(Reader(self.tables, decoder), self.habits, None, most_samples)
            validate(message)
            if len(payload) > decoder.most_bytes and len(data) > container.least_bytes(
                message.samples
            ):
                raise VlbrError("it goes on after its end")
        except VlbrError as error:
            raise VlbrError(f"the stream is damaged: {error}") from error
        return message

    def bits_by_layer(self, message: Message, huffman: bool = False) -> dict[str, float]:
        """The bits that each layer present takes, and ``framing``: header, layout and length.

        Unless it is padded, the stream is within one byte of their sum. With ``huffman``, symbols
        are charged as if each had a Huffman code.
        """
        validate(message)
        meter = (HuffmanMeter if huffman else Meter)(self.tables)
        code_message(meter, self.habits, message, MAX_SAMPLES)
        if not message.detail:
            meter.bits["framing"] += meter.bits.pop("detail")
        bits = {layer: float(sum(meter.bits[layer])) for layer in LAYERS if meter.bits[layer]}
        return bits | {"framing": 8 * container.HEADER_BYTES + sum(meter.bits["framing"])}

    def detail_bits(self, message: Message) -> np.ndarray:
        """What each detail code costs: ``(rows, depth)``. Cutting rows leaves the rest as it is."""
        meter = Meter(self.tables)
        meter.begin("detail")
        rows, depth = np.shape(message.detail) if message.detail else (0, 0)
        if depth:
            code_detail(meter, Timeline.of(message), depth, rows, message.detail)
        return np.reshape(meter.bits["detail"], (rows, depth))

    def pack_packet(self, packet: Packet, identity: bytes) -> bytes:
        """A live packet, followed by its check."""
        validate_packet(packet)
        writer = Writer(self.tables)
        code_packet(writer, self.habits, packet)
        payload = rangecoder.encode(writer.intervals) or b"\0"
        return payload + container.check(payload, identity)

    def unpack_packet(self, data: bytes, identity: bytes) -> Packet:
        """What a live packet holds. One that is damaged or of another model is refused."""
        if not container.is_packet(data, identity):
            raise VlbrError("the packet is damaged or of another model: its check fails")
        payload = bytes(data[:-2])
        decoder = rangecoder.RangeDecoder(payload)
        try:
            packet = code_packet(Reader(self.tables, decoder), self.habits, None)
            validate_packet(packet)
            if len(payload) > decoder.most_bytes:
                raise VlbrError("it goes on after its end")
        except VlbrError as error:
            raise VlbrError(f"the packet is damaged: {error}") from error
        return packet

    def to_part(self) -> Part:
        """The coder as stored in a model."""
        config = {
            "kind": "coder",
            "layout": self.habits.layout._asdict(),
            "label_cents": list(self.habits.label_cents),
            "vectors": self.habits.vectors,
        }
        tensors = {}
        if self.habits.codebook:
            tensors["codebook"] = torch.tensor(self.habits.codebook, dtype=torch.int32)
        for name, table in self.tables.items():
            tensors[f"{name}.contexts"] = torch.from_numpy(table.contexts)
            tensors[f"{name}.frequencies"] = torch.from_numpy(table.frequencies)
        return Part(config, tensors)

    @classmethod
    def from_part(cls, part: Part) -> "Coder":
        """The coder that `to_part` stored."""
        options = part.options("coder")
        try:
            arrays = {key: tensor.cpu().numpy() for key, tensor in part.tensors.items()}
            codebook = (
                tuple(map(tuple, arrays["codebook"].tolist())) if "codebook" in arrays else ()
            )
            cents = tuple(options["label_cents"])
            habits = Habits(Layout(**options["layout"]), cents, codebook, options["vectors"])
            entries = catalog(len(codebook))
            tables = {
                name: Table(arrays[f"{name}.contexts"], arrays[f"{name}.frequencies"])
                for name in entries
            }
        except (KeyError, TypeError) as error:
            raise VlbrError(f"the model's coder lacks {error}") from error
        alphabets = (tables[n].frequencies.shape[1] == len(e.weights) for n, e in entries.items())
        if not (all(alphabets) and _plausible(habits)):
            raise VlbrError("the model's coder does not fit the stream format")
        return cls(habits, tables)


def _plausible(habits: Habits) -> bool:
    hop, states, *flags = habits.layout
    ranged = [(hop, HOPS), (states, range(MAX_STATES + 1))]
    ranged += [(flag, range(2)) for flag in (*flags, habits.vectors)]
    ranged += [(cents, range(PITCH_RANGE + 1)) for cents in habits.label_cents]
    ranged += [(frames, range(MAX_SAMPLES)) for word in habits.codebook for frames in word]
    whole = all(type(value) is int and value in allowed for value, allowed in ranged)
    return whole and len(habits.label_cents) == LABELS


def _shorten(counts: Counter[tuple[Context, int]], width: int) -> Counter[tuple[Context, int]]:
    shorter: Counter[tuple[Context, int]] = Counter()
    for (context, symbol), count in counts.items():
        shorter[context[:width], symbol] += count
    return shorter


def _label_cents(messages: Sequence[Message]) -> tuple[int, ...]:
    """For each syllable pitch label, the median of the knots that lie nearest to it."""
    labels, cents = [], []
    for message in messages:
        if message.syllables and isinstance(message.pitch, Knots):
            grade, values = message.pitch
            nearest = nearest_syllables(Timeline.of(message), knot_times(message.samples, grade))
            labels += [message.syllables[index][0] for index in nearest]
            cents += [value * PITCH_GRADES[grade][1] for value in values]
    if not labels:
        return (0,) * LABELS
    seen = sorted(set(labels))
    medians = [np.median(np.array(cents)[np.array(labels) == label]) for label in seen]
    return tuple(round(value) for value in np.interp(range(LABELS), seen, medians).tolist())
