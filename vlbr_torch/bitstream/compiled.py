"""Calling the C on whole batches. Other threads run meanwhile. ``kernels/`` says what it covers."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
import torch
from numpy.typing import NDArray

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream import container, kernels
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.detail.learned import LearnedDetail
from vlbr_torch.bitstream.kernels import GAVE_UP
from vlbr_torch.bitstream.layers.layout import Layout
from vlbr_torch.bitstream.layers.segments import context_classes
from vlbr_torch.bitstream.limits import PITCH_RESOLUTIONS, VOICE_SIZE
from vlbr_torch.message import DETAIL_HOP, Sizes
from vlbr_torch.tokens import ABSENT, Tokens

#: The tables of the struct ``Layers``, and the arrays of the struct ``Message``, in their order.
_TABLES = (
    "layout", "phone", "duration", "pitch_kind", "register", "knot",
    "level", "voice_size", "voice", "voice_follows", "voice_gap",
)  # fmt: skip
_ARRAYS = (
    "lengths", "phones", "durations", "pitch_resolutions", "knots",
    "voice_starts", "voice_levels", "voice_vectors", "voice_sizes", "codes", "rate_levels",
)  # fmt: skip
#: No value in those arrays takes more bytes in a stream, escapes included.
_MOST_BYTES_A_VALUE = 8


def write_payloads(coder: Coder, tokens: Tokens) -> list[bytes | None]:
    """Return each recording's payload, or None where the C gave up. The tokens must be rounded."""
    kernel = kernels.find("write_payloads")
    if not (kernel and _can_send(coder, tokens)):
        return [None] * len(tokens)
    room = _MOST_BYTES_A_VALUE * sum(getattr(tokens, name)[0].numel() for name in _ARRAYS)
    payloads, sizes = np.empty((len(tokens), room), np.uint8), np.empty(len(tokens), np.int64)
    outputs = map(torch.from_numpy, (payloads, sizes))
    kernel(_layers(coder), _detail(coder), _batch(tokens), len(tokens), room, *outputs)
    sizes[~_has_usual_layout(coder, tokens)] = GAVE_UP
    pairs = zip(payloads, sizes.tolist(), strict=True)
    return [None if size == GAVE_UP else payload[:size].tobytes() for payload, size in pairs]


def measure_payloads(
    coder: Coder, tokens: Tokens
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the ``(B,)`` bits of each payload, or ``GAVE_UP``, and the ``(B, L)`` of its codes."""
    bits, frame_bits = np.full(len(tokens), float(GAVE_UP)), np.zeros(tokens.rate_levels.shape)
    kernel = kernels.find("measure_payloads")
    if kernel and _can_send(coder, tokens):
        outputs = map(torch.from_numpy, (bits, frame_bits))
        kernel(_layers(coder), _detail(coder), _batch(tokens), len(tokens), *outputs)
        bits[~_has_usual_layout(coder, tokens)] = GAVE_UP
    return bits, frame_bits


def read_lengths(coder: Coder, payloads: Sequence[bytes]) -> tuple[list[int], list[int]]:
    """Return the samples in each payload, or ``GAVE_UP``, and its number of phones."""
    samples, phone_counts = torch.full((len(payloads),), GAVE_UP), torch.zeros(len(payloads)).long()
    kernel, layout = kernels.find("read_lengths"), coder.priors.layout
    if kernel and payloads and not layout.states:
        room = frame_count(container.max_samples(max(payloads, key=len)), layout.hop)
        scratch = torch.from_numpy(np.zeros((2, room), np.int64))
        arguments = len(payloads), room, scratch, samples, phone_counts
        kernel(_layers(coder), _payloads(payloads), *arguments)
    return samples.tolist(), phone_counts.tolist()


def read_payloads(
    coder: Coder, payloads: Sequence[bytes], sizes: Sizes
) -> tuple[Tokens | None, list[int]]:
    """Return the tokens of the payloads that the C could read, if any, and their positions."""
    kernel = kernels.find("read_payloads")
    if not (kernel and _covers(coder, sizes)):
        return None, []
    lengths, phone_counts = read_lengths(coder, payloads)
    rows = frame_count(max(lengths), DETAIL_HOP)
    # No voice takes less than a bit, unless the tables are absurd. Then the Python reads them.
    voice_count = min(rows, 8 * max(map(len, payloads)))
    tokens = Tokens.padding(len(payloads), max(phone_counts), rows + 1, voice_count, rows, sizes)
    tokens.hops.fill_(coder.priors.layout.hop)
    used_bytes = torch.empty(len(payloads), dtype=torch.int64)
    structs = _layers(coder), _detail(coder), _payloads(payloads), _batch(tokens)
    kernel(*structs, len(payloads), used_bytes)

    positions = [
        index
        for index, used in enumerate(used_bytes.tolist())
        if used != GAVE_UP and not container.has_excess(payloads[index], used, lengths[index])
    ]
    if not positions:
        return None, []
    if len(positions) < len(payloads):
        tokens = tokens.select(positions)
    return replace(tokens.trimmed(), samples=max(lengths[i] for i in positions)), positions


def _covers(coder: Coder, sizes: Sizes) -> bool:
    """Whether the C knows the model's usual kind of stream."""
    layout = coder.priors.layout
    return (
        isinstance(coder.detail, LearnedDetail)
        and layout == Layout(layout.hop, states=0, syllables=0, voicing=0, voices=1)
        and (sizes.pitch_resolutions, sizes.detail_hop) == (PITCH_RESOLUTIONS, DETAIL_HOP)
        and sizes.detail_depth == coder.detail.max_level
        and sizes.phone_set == coder.phone_set
        and sizes.voice_size <= VOICE_SIZE
    )


def _can_send(coder: Coder, tokens: Tokens) -> bool:
    """The C checks every value, but must be able to trust the shapes."""
    batch, sizes = (len(tokens),), tokens.sizes
    voices = (*batch, tokens.voice_starts.shape[-1])
    frames = (*batch, tokens.rate_levels.shape[-1])
    shapes = {
        **dict.fromkeys(("lengths", "hops", "has_accents", "pitch_resolutions"), batch),
        **dict.fromkeys(("phones", "durations"), (*batch, tokens.phones.shape[-1])),
        **dict.fromkeys(("voice_starts", "voice_levels", "voice_sizes"), voices),
        "knots": (*batch, tokens.knots.shape[-1]),
        "voice_vectors": (*voices, sizes.voice_size),
        "rate_levels": frames,
        "codes": (*frames, sizes.detail_depth),
    }
    fitting = (getattr(tokens, name).shape == shape for name, shape in shapes.items())
    return _covers(coder, sizes) and all(fitting)


def _has_usual_layout(coder: Coder, tokens: Tokens) -> NDArray[np.bool_]:
    """Return ``(B,)`` flags: whether a recording has none of the layers that the C leaves out."""
    is_usual = (tokens.hops == coder.priors.layout.hop) & (tokens.has_accents == 0)
    for layer in tokens.states, tokens.syllables, tokens.voicing:
        is_usual &= (layer == ABSENT).flatten(1).all(1)
    return is_usual.numpy()


def _layers(coder: Coder) -> torch.Tensor:
    tables = (coder.tables[name].search_arrays for name in _TABLES)
    classes = np.array(context_classes(coder.phone_set), np.int64)
    return kernels.struct(coder.priors.layout.hop, len(coder.phone_set), classes, *tables)


def _detail(coder: Coder) -> torch.Tensor:
    assert isinstance(coder.detail, LearnedDetail)
    return kernels.struct(coder.detail.c_members)


def _batch(tokens: Tokens) -> torch.Tensor:
    room = tokens.phones.shape[1], tokens.knots.shape[1], *tokens.voice_vectors.shape[1:]
    arrays = (getattr(tokens, name).long().contiguous() for name in _ARRAYS)
    return kernels.struct(*room, *tokens.codes.shape[1:], *arrays)


def _payloads(payloads: Sequence[bytes]) -> torch.Tensor:
    edges = np.array([*accumulate(map(len, payloads), initial=0)], np.int64)
    max_samples = np.array([*map(container.max_samples, payloads)], np.int64)
    return kernels.struct(np.frombuffer(b"".join(payloads), np.uint8), edges, max_samples)
