"""Messages to bytes and back, under one model's tables. ``docs/format.md`` gives the format."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from vlbr_torch.bitstream import container, fitting
from vlbr_torch.bitstream.catalog import catalog
from vlbr_torch.bitstream.detail import learned
from vlbr_torch.bitstream.detail.codec import DetailCodec
from vlbr_torch.bitstream.detail.embedded import EmbeddedDetail, validate_embedded
from vlbr_torch.bitstream.detail.entropy_model import IntegerEntropyModel
from vlbr_torch.bitstream.detail.learned import LearnedDetail
from vlbr_torch.bitstream.entropy import rangecoder
from vlbr_torch.bitstream.entropy.channel import Channel, HuffmanMeter, Meter, Reader, Writer
from vlbr_torch.bitstream.entropy.tables import Table
from vlbr_torch.bitstream.layers import duration_codebook
from vlbr_torch.bitstream.layers.segments import MAX_ORDER
from vlbr_torch.bitstream.layers.validation import validate_common_layers
from vlbr_torch.bitstream.payload import code_message, code_timeline
from vlbr_torch.bitstream.priors import Priors
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.message import MAX_SAMPLES, Message
from vlbr_torch.phonetics.phones import PhoneSet

DURATION_METHODS = ("state", "phone", "codebook")
MAX_CODEWORDS = 4096


class Coder:
    """The entropy coder of one model. It can pack any valid message, whatever it was fitted on.

    Attributes:
        priors: What sender and receiver take as known, besides the tables.
        tables: The frequencies of the symbols of every layer, by the table's name.
        detail: The codec of the detail layer. All other layers are coded alike for every model.
    """

    def __init__(self, priors: Priors, tables: Mapping[str, Table], detail: DetailCodec) -> None:
        if isinstance(detail, LearnedDetail) and detail.model.phone_count != len(priors.phone_set):
            raise VlbrError("the model's coder has an entropy model for another set of phones")
        self.priors, self.tables, self.detail = priors, dict(tables), detail

    @classmethod
    def fit(
        cls,
        messages: Iterable[Message],
        order: int = MAX_ORDER,
        durations: str = "phone",
        codebook_size: int = 32,
        timing_context: bool = True,
        live_resolution: int = 1,
        live_rate_level: int = 6,
    ) -> "Coder":
        """Train a coder with embedded detail, which `with_learned_detail` can then replace.

        Args:
            messages: As the encoder will make them, with embedded detail at its highest rate level
                or with no detail. Those that differ only in pitch count once in the other layers.
            order: The order of the phone n-gram, from 1 to 5.
            durations: Tokuda et al.'s method: ``state`` (1), ``phone`` (2) or ``codebook`` (3).
            codebook_size: The number of codewords of method 3.
            timing_context: If false, durations are coded given the phone alone, as in the paper.
            live_resolution, live_rate_level: The pitch resolution and rate level of most packets.
        """
        if not 1 <= order <= MAX_ORDER:
            raise VlbrError(f"the order of the phone n-gram must be from 1 to {MAX_ORDER}")
        if durations not in DURATION_METHODS:
            raise VlbrError(f"durations must be one of: {', '.join(DURATION_METHODS)}")
        if not 1 <= codebook_size <= MAX_CODEWORDS:
            raise VlbrError(f"a duration codebook has from 1 to {MAX_CODEWORDS} codewords")
        if durations == "phone":
            messages = (replace(message, states=()) for message in messages)
        originals, repeats = fitting.split_repeats(messages)
        if not originals:
            raise VlbrError("a coder cannot be fitted without messages")
        for message in (*originals, *repeats):
            validate_embedded(message)
        priors = fitting.fit_priors(originals, codebook_size if durations == "codebook" else 0)
        if durations == "state" and not priors.layout.states:
            raise VlbrError("durations=state needs messages with state durations")
        originals = [_quantize_durations(message, priors) for message in originals]
        repeats = [_quantize_durations(message, priors) for message in repeats]
        specs = catalog(
            len(priors.phone_set), len(priors.codebook), live_resolution, live_rate_level
        )
        context_lengths = {"phone": order - 1}
        if not timing_context:
            context_lengths |= {"duration": 1, "state": 2}
        tables = fitting.fit_tables(priors, originals, repeats, specs, context_lengths)
        return cls(priors, tables, EmbeddedDetail(priors.predictor, tables))

    def with_learned_detail(
        self,
        model: IntegerEntropyModel,
        prior: NDArray[np.float64],
        messages: Iterable[Message],
        live_rate_level: int,
    ) -> "Coder":
        """Return a coder with these common layers, and a learned detail codec fitted to messages.

        Args:
            model: It predicts the distribution of each code.
            prior: The ``(SCALES, OFFSETS, symbols)`` probabilities that the model was trained with.
            messages: Messages at various rate levels, or none. Their codes correct the prior.
            live_rate_level: The rate level of most live packets.
        """
        tables = self.tables | learned.fit_tables(model, prior, messages, live_rate_level)
        return Coder(self.priors, tables, LearnedDetail(model, tables))

    def with_entropy_model(self, model: IntegerEntropyModel) -> "Coder":
        """Return a coder with these tables, and another entropy model for its learned detail."""
        if not isinstance(self.detail, LearnedDetail) or model.max_level != self.detail.max_level:
            raise VlbrError(f"the coder has no tables for {model.max_level} learned codes in a row")
        return Coder(self.priors, self.tables, LearnedDetail(model, self.tables))

    @property
    def phone_set(self) -> PhoneSet:
        """The phones that its tables are for."""
        return self.priors.phone_set

    def validate(self, message: Message) -> None:
        """Raise `VlbrError`, naming the layer, unless the format can hold the message exactly."""
        if message.sizes.phone_set != self.phone_set:
            raise VlbrError("the message's phones are of another set than the model's")
        validate_common_layers(message)
        self.detail.validate(message)

    def quantize_durations(self, message: Message) -> Message:
        """Bring state durations to this coder's method: drop them, keep them, or quantise them."""
        return _quantize_durations(message, self.priors)

    def pack(self, message: Message, identity: bytes) -> bytes:
        """Return the stream for a message. It names the model with this identity."""
        writer = Writer(self.tables)
        self._write(writer, message)
        return self.seal(rangecoder.encode(writer.intervals), message.samples, identity)

    def seal(self, payload: bytes, samples: int, identity: bytes) -> bytes:
        """Return the stream for the payload of so many samples."""
        payload = payload.ljust(container.min_bytes(samples) - container.HEADER_BYTES, b"\0")
        stream = container.seal(payload, identity, self.detail.file_mark)
        if len(stream) > container.MAX_BYTES:
            raise VlbrError(f"the message needs over the {container.MAX_BYTES >> 20} MiB allowed")
        return stream

    def size(self, message: Message) -> int:
        """Return the number of bytes in the stream for a message."""
        return len(self.pack(message, bytes(4)))

    def unseal(self, data: bytes, identity: bytes) -> bytes:
        """Return the payload of a stream, which must be whole and of the model of this identity."""
        return container.unseal(bytes(data), identity, self.detail.file_mark)

    def unpack(self, data: bytes, identity: bytes) -> Message:
        """Read a stream, which must be whole and of the model with this identity."""
        payload = self.unseal(data, identity)
        reader = Reader(self.tables, rangecoder.RangeDecoder(payload))
        with _as_damage():
            max_samples = container.max_samples(payload)
            message = code_message(reader, self.priors, self.detail, None, max_samples)
            self.validate(message)
            if container.has_excess(payload, reader.decoder.max_bytes, message.samples):
                raise VlbrError("it goes on after its end")
        return message

    def length(self, data: bytes, identity: bytes) -> int:
        """Return the samples in a stream. Only its first layers are read."""
        payload = self.unseal(data, identity)
        reader = Reader(self.tables, rangecoder.RangeDecoder(payload))
        with _as_damage():
            _, timeline, _ = code_timeline(
                reader, self.priors, None, container.max_samples(payload)
            )
        return timeline.samples

    def bits_by_layer(self, message: Message, huffman: bool = False) -> dict[str, float]:
        """Return the bits of each layer present, and of ``framing``: header, layout and length.

        Unless it is padded, the stream is within one byte of their sum. With ``huffman``, symbols
        are charged as if each had a Huffman code.
        """
        meter = HuffmanMeter(self.tables) if huffman else Meter(self.tables)
        self._write(meter, message)
        return meter.totals(8 * container.HEADER_BYTES)

    def to_part(self) -> Part:
        """Return the coder as a model stores it."""
        options, arrays = self.priors.stored()
        for name, table in self.tables.items():
            arrays |= {f"{name}.contexts": table.contexts, f"{name}.frequencies": table.frequencies}
        arrays |= self.detail.stored_arrays()
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return Part({"kind": self.detail.kind, **options}, tensors)

    @classmethod
    def from_part(cls, part: Part) -> "Coder":
        """Return the coder that `to_part` stored, with either kind of detail."""
        is_learned = part.config.get("kind") == LearnedDetail.kind
        options = part.options(LearnedDetail.kind if is_learned else EmbeddedDetail.kind)
        try:
            arrays = {name: tensor.cpu().numpy() for name, tensor in part.tensors.items()}
            priors = Priors.from_stored(options, arrays)
            specs = catalog(len(priors.phone_set), len(priors.codebook))
            alphabet_sizes = {name: len(spec.weights) for name, spec in specs.items()}
            if is_learned:
                model = learned.stored_entropy_model(arrays)
                tables = _stored_tables(arrays, alphabet_sizes | learned.alphabet_sizes(model))
                return cls(priors, tables, LearnedDetail(model, tables))
            tables = _stored_tables(arrays, alphabet_sizes)
            return cls(priors, tables, EmbeddedDetail(priors.predictor, tables))
        except (KeyError, TypeError) as error:
            raise VlbrError(f"the model's coder is incomplete: {error}") from error

    def _write(self, channel: Channel, message: Message) -> None:
        self.validate(message)
        code_message(channel, self.priors, self.detail, message, MAX_SAMPLES)


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except VlbrError as error:
        raise VlbrError(f"the stream is damaged: {error}") from error


def _quantize_durations(message: Message, priors: Priors) -> Message:
    if priors.codebook:
        return duration_codebook.quantize_durations(message, priors.codebook)
    if message.states and not priors.layout.states:
        return replace(message, states=())
    return message


def _stored_tables(
    arrays: Mapping[str, np.ndarray], alphabet_sizes: Mapping[str, int]
) -> dict[str, Table]:
    """Return the named tables, each of which must have its number of symbols."""
    tables = {}
    for name, symbols in alphabet_sizes.items():
        tables[name] = Table(arrays[f"{name}.contexts"], arrays[f"{name}.frequencies"])
        if tables[name].frequencies.shape[1] != symbols:
            raise VlbrError("the model's coder does not fit the stream format")
    return tables
