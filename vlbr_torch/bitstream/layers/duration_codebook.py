"""Method 3 of Tokuda et al. (1998): a phone's state durations as one codeword."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from vlbr_torch.bitstream.entropy.lbg import train_codebook
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Message
from vlbr_torch.phonetics.phones import PAUSE

Codebook = tuple[tuple[int, ...], ...]

#: How far, in samples, a boundary may move: 60 ms.
MAX_DRIFT = 960


def fit_durations(messages: Sequence[Message], size: int) -> Codebook:
    """Return at most ``size`` codewords, in whole frames, for the phones other than pauses."""
    vectors = [
        states
        for message in messages
        for phone, states in zip(message.phones, message.states, strict=False)
        if phone != PAUSE
    ]
    if len({len(states) for states in vectors}) != 1:
        raise VlbrError("a duration codebook needs messages with the same states in every phone")
    codebook = train_codebook(torch.tensor(vectors, dtype=torch.float64), size).round().long()
    return tuple(sorted({tuple(word) for word in codebook.tolist() if sum(word)}))


def quantize_durations(message: Message, codebook: Codebook) -> Message:
    """Replace state durations by codewords, without drifting in time.

    The error in a phone's start is carried into its first state, so errors do not add up. A pause,
    the last phone, and a phone that no codeword ends within ``MAX_DRIFT`` of its time keep their
    own durations, which the stream sends through an escape, and end on time.
    """
    if not message.states or len(message.states[0]) != len(codebook[0]):
        return message
    codewords = np.array(codebook)
    lengths = codewords.sum(axis=1)
    quantized, true_end, sent_end = [], 0, 0
    for position, (phone, states) in enumerate(zip(message.phones, message.states, strict=True)):
        target = [states[0] + true_end - sent_end, *states[1:]]
        true_end += sum(states)
        following = message.durations[position + 1 : position + 2]
        drift = sent_end + lengths - true_end
        allowed = (abs(drift) * message.hop <= MAX_DRIFT) & (drift < sum(following))
        if phone != PAUSE and following and allowed.any():
            errors = np.where(allowed, np.square(codewords - target).sum(axis=1), np.inf)
            quantized.append(codebook[errors.argmin()])
        else:
            quantized.append(_pay_off(target))
        sent_end += sum(quantized[-1])
    return replace(message, states=tuple(quantized), durations=tuple(map(sum, quantized)))


def _pay_off(states: list[int]) -> tuple[int, ...]:
    """Take a negative first duration out of the states after it."""
    quantized, debt = [], 0
    for frames in states:
        quantized.append(max(0, frames - debt))
        debt += quantized[-1] - frames
    return tuple(quantized)
