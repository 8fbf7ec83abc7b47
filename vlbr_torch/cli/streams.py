"""Opening a coded input, be it a file stream or a live one, with the model that it names."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import chain, groupby
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream import container
from vlbr_torch.bitstream.batches import stream_lengths
from vlbr_torch.bitstream.live import format_1, pipe
from vlbr_torch.bitstream.live.packets import Packet, PacketCoder
from vlbr_torch.cli.pacing import Arrivals
from vlbr_torch.cli.paths import STREAM_SUFFIX
from vlbr_torch.codec import Codec
from vlbr_torch.coding.live.decoder import LiveDecoder, LiveModel
from vlbr_torch.coding.live.sequencer import Sequencer, Step
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.io.storage import shipped_models
from vlbr_torch.parts import usable_device

log = logging.getLogger(__name__)


class Stream(NamedTuple):
    """A whole file stream, which has passed its check, and the samples that it stands for."""

    codec: Codec
    data: bytes
    samples: int

    def summary(self) -> dict[str, Any]:
        """What ``vlbr info`` shows."""
        message = self.codec.unpack(self.data)
        bits, phones = self.codec.coder.bits_by_layer(message), message.phone_names
        return _summary(self.codec, self.samples, len(self.data), bits, phones, live=False)


class LiveStream(NamedTuple):
    """A live stream, whose packets are given as they arrive.

    ``codec`` made the first of them. ``codecs`` loads any that can follow, by identity.
    """

    name: str
    codec: Codec
    codecs: Mapping[bytes, Callable[[], Codec]]
    reader: pipe.PipeReader
    packets: Iterator[bytes]

    def decoder(self) -> LiveDecoder:
        """A decoder for every model that the stream may hold."""
        return LiveDecoder({identity: partial(self._model, identity) for identity in self.codecs})

    def summary(self) -> dict[str, Any]:
        """What ``vlbr info`` shows, once the stream has ended. Lost packets count in its length."""
        bits: Counter[str] = Counter()
        samples, phones, source = 0, list[str](), None
        for step in self._steps(bits):
            samples += step.lost * (step.source == source) + step.chunk.samples
            phones += step.chunk.phone_names
            source = step.source
        if not samples:
            raise VlbrError(f"{self.name}: every packet of this live stream is damaged")
        size, joined = self.reader.used, [name for name, _ in groupby(phones)]
        # Sizes, checks and the rounding of each packet to whole bytes all count as framing.
        layers = dict(bits) | {"framing": 8 * size - bits.total() + bits["framing"]}
        return _summary(self.codec, samples, size, layers, joined, live=True)

    def _steps(self, bits: Counter[str]) -> Iterator[Step]:
        """What a decoder would play. Each packet's layers are added to ``bits``."""
        sequencer = Sequencer(
            {identity: partial(self._coder, identity) for identity in self.codecs}
        )
        for data in self.packets:
            if found := sequencer.read(data):
                coder, packet = found
                if isinstance(packet, Packet):
                    bits.update(coder.bits_by_layer(packet))
                else:
                    bits.update(format_1.bits_by_layer(coder.coder, packet))
            yield from sequencer.push(data)
        yield from sequencer.flush()

    def _model(self, identity: bytes) -> LiveModel:
        return self.codecs[identity]().live_model()

    def _coder(self, identity: bytes) -> PacketCoder:
        return self.codecs[identity]().packet_coder


class StreamOpener:
    """Opens streams of ``model``, or if that is ``None`` of any shipped one, loading each once."""

    def __init__(
        self,
        model: str | None,
        device: str = "cpu",
        synthesizer: str | None = None,
        trust: Sequence[str] = (),
    ) -> None:
        usable_device(device)  # or else each of a folder's streams would be refused for it
        self._load = cache(lambda name: Codec.load(name, device, synthesizer, trust))
        self._named = None if model is None else self._load(model)
        self._identities = (
            {str(model): self._named.model.identity} | self._named.model.earlier
            if self._named
            else shipped_models()
        )

    def open(self, file: BinaryIO | Arrivals, name: str) -> Stream | LiveStream:
        """Read until the stream proves to be live, or else to its end or its greatest size."""
        reader, data, chunks = pipe.PipeReader(self._identities), b"", _chunks(file, name)
        for chunk in chunks:
            data += chunk
            if any(container.is_sealed(data, identity) for identity in self._identities.values()):
                continue  # a whole file stream, which need not be searched for packets
            first = reader.push(chunk)
            if reader.model is not None:
                packets = chain(first, _later_packets(reader, chunks, len(data), name))
                known = self._identities.items()
                codecs = {
                    identity: partial(self._load, model_name) for model_name, identity in known
                }
                return LiveStream(name, self._load(reader.model), codecs, reader, packets)
            if len(data) > container.MAX_BYTES:
                break
        with naming(name):
            codec = self._named or self._load(container.find_model(data, self._identities))
            owner = codec.owner_of(data)
            (samples,) = stream_lengths(owner.coder, [data], owner.model.identity)
            return Stream(owner, data, samples)


def is_stream_of(identity: bytes, path: Path) -> bool:
    """Whether a file is a whole file stream of the model with this identity, or a live one."""
    with path.open("rb") as file:
        data = file.read(container.MAX_BYTES + 1)
    if data.startswith(pipe.opening(identity)):
        return bool(pipe.PipeReader({"": identity}).push(data[: 1 << 12]))
    return container.is_sealed(data, identity)


def is_own_stream(identity: bytes, path: Path) -> bool:
    """Whether a file is a stream, which a new one of the model with this identity may replace.

    Only its model can check a stream. That of an unknown model is told by its name and its mark.
    """
    if path.suffix.lower() != STREAM_SUFFIX:
        return any(is_stream_of(known, path) for known in (identity, *shipped_models().values()))
    with path.open("rb") as file:
        mark = int.from_bytes(file.read(1)) >> 4
    return mark in (container.FORMAT_1_MARK, container.FORMAT_2_MARK, container.PIPE_MARK)


def _summary(
    codec: Codec,
    samples: int,
    size: int,
    bits: Mapping[str, float],
    phones: Sequence[str],
    live: bool,
) -> dict[str, Any]:
    return {
        "model": codec.model.name,
        "identity": codec.model.identity.hex(),
        "live": live,
        "samples": samples,
        "seconds": samples / SAMPLE_RATE,
        "bytes": size,
        "bitrate": round(8 * size * SAMPLE_RATE / samples, 1),
        "bits": {layer: round(count, 1) for layer, count in bits.items()},
        "phones": list(phones),
    }


def _chunks(file: BinaryIO | Arrivals, name: str) -> Iterator[bytes]:
    read_available = getattr(file, "read1", file.read)
    with naming(name):
        while chunk := read_available(1 << 20):  # which holds most file streams whole
            yield chunk


def _later_packets(
    reader: pipe.PipeReader, chunks: Iterator[bytes], received: int, name: str
) -> Iterator[bytes]:
    for chunk in chunks:
        received += len(chunk)
        yield from reader.push(chunk)
    if received > reader.used:
        log.warning("%s: parts of this live stream were damaged or cut off", name)
