"""A batch of tokens to streams, and back.

The C does as many recordings as it can, in one call. The `Coder` does the others one by one.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vlbr_torch.bitstream import compiled, container
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.kernels import GAVE_UP
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.message import Message, Sizes
from vlbr_torch.tokens import Tokens


def pack_tokens(coder: Coder, tokens: Tokens, identity: bytes) -> list[bytes]:
    """Return a stream for each recording. It names the model with this identity."""
    tokens, streams = tokens.rounded(), []
    lengths = tokens.lengths.tolist()
    for index, payload in enumerate(compiled.write_payloads(coder, tokens)):
        if payload is None:
            streams.append(coder.pack(_message(tokens, index), identity))
        else:
            streams.append(coder.seal(payload, lengths[index], identity))
    return streams


def unpack_tokens(
    coder: Coder,
    streams: Sequence[bytes],
    identity: bytes,
    sizes: Sizes,
    fingerprint: bytes,
    list_name: str = "",
) -> Tokens:
    """Return the tokens in streams, on the CPU, with a model's ``sizes`` and ``fingerprint``.

    With a ``list_name``, a refusal says which stream of that list is meant.
    """
    if not streams:
        raise VlbrError("a batch needs at least one recording")
    payloads = []
    for index, data in enumerate(streams):
        with _naming_item(list_name, index):
            payloads.append(coder.unseal(data, identity))
    tokens, positions = compiled.read_payloads(coder, payloads, sizes)

    others, messages = sorted({*range(len(streams))} - {*positions}), []
    for index in others:
        with _naming_item(list_name, index):
            messages.append(replace(coder.unpack(streams[index], identity), sizes=sizes))
    if tokens is None:
        tokens = Tokens.from_messages(messages)
    elif messages:
        both = Tokens.concatenate([tokens, Tokens.from_messages(messages)])
        tokens = both.select(np.argsort(positions + others).tolist())
    return replace(tokens, model=fingerprint)


def stream_lengths(coder: Coder, streams: Sequence[bytes], identity: bytes) -> list[int]:
    """Return the samples in each stream. Only its first layers are read."""
    lengths, _ = compiled.read_lengths(coder, [coder.unseal(data, identity) for data in streams])
    pairs = zip(streams, lengths, strict=True)
    return [coder.length(data, identity) if length == GAVE_UP else length for data, length in pairs]


def stream_bits(coder: Coder, tokens: Tokens) -> NDArray[np.float64]:
    """Return the ``(B,)`` sums of `Coder.bits_by_layer`. The tokens must be rounded."""
    payload_bits, _ = compiled.measure_payloads(coder, tokens)
    bits = payload_bits + 8 * container.HEADER_BYTES
    for index in np.flatnonzero(payload_bits == GAVE_UP).tolist():
        bits[index] = sum(coder.bits_by_layer(_message(tokens, index)).values())
    return bits


def frame_bits(coder: Coder, tokens: Tokens) -> NDArray[np.float64]:
    """Return the ``(B, L)`` bits of each latent frame's codes. The tokens must be rounded."""
    payload_bits, bits = compiled.measure_payloads(coder, tokens)
    for index in np.flatnonzero(payload_bits == GAVE_UP).tolist():
        count = int((tokens.durations[index] > 0).sum())
        phones, durations = tokens.phones[index, :count], tokens.durations[index, :count]
        hop, samples = int(tokens.hops[index]), int(tokens.lengths[index])
        timeline = Timeline(phones.tolist(), durations.tolist(), hop, samples, coder.phone_set)
        own = index, slice(timeline.rows)
        codes, rate_levels = tokens.codes[own].numpy(), tokens.rate_levels[own].numpy()
        bits[own] = coder.detail.row_bits(timeline, codes, rate_levels)
    return bits


def _message(tokens: Tokens, index: int) -> Message:
    return tokens.select(slice(index, index + 1)).to_messages()[0]


def _naming_item(list_name: str, index: int) -> AbstractContextManager[None]:
    return naming(f"{list_name}[{index}]") if list_name else nullcontext()
