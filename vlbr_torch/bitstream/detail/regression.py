"""Training the predictor of embedded detail codes, by ridge regression."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from vlbr_torch.bitstream.detail.prediction import (
    CONTEXTS,
    FIRST_ROW_BIT,
    FRACTION_BITS,
    WEIGHTS_SHAPE,
    Predictor,
    row_contexts,
)
from vlbr_torch.bitstream.limits import EMBEDDED_MAX_LEVEL
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.message import Message

#: A predicted mean counts quarters of a code, and a predicted spread counts tenths.
_MEAN_SCALE, _SPREAD_SCALE = 4 << FRACTION_BITS, 10 << FRACTION_BITS
_RIDGE = 20.0
#: One training row in this many is treated as a first row, as in live packets.
_FIRST_EVERY = 8
_BLOCK_ROWS = 10_000


def fit_predictor(messages: Sequence[Message]) -> Predictor:
    """Regress the codes, and then the magnitude of the errors. Without detail, all is zero."""
    examples = [_examples(message) for message in messages if message.detail]
    weights = np.zeros(WEIGHTS_SHAPE)
    if examples:
        inputs = np.concatenate(examples)
        codes = inputs[:, CONTEXTS : CONTEXTS + EMBEDDED_MAX_LEVEL]
        means = _regress(inputs, codes)
        blocks = np.array_split(inputs, 1 + len(inputs) // _BLOCK_ROWS)
        errors = codes - np.concatenate([block @ means for block in blocks])
        spreads = _regress(abs(inputs), abs(errors))
        weights = np.stack([_MEAN_SCALE * means, _SPREAD_SCALE * spreads], axis=2)
    return Predictor(np.rint(weights).clip(-32767, 32767).astype(np.int16))


def _examples(message: Message) -> NDArray[np.int8]:
    """Return, for each row near speech, its contexts as flags, its codes and the codes above."""
    contexts, in_pause = row_contexts(Timeline.of(message))
    codes = np.array(message.detail, np.int8)
    codes = np.pad(codes, ((0, 0), (0, EMBEDDED_MAX_LEVEL - codes.shape[1])))
    above = np.roll(codes, 1, axis=0)
    above[::_FIRST_EVERY] = 0
    contexts[_FIRST_EVERY::_FIRST_EVERY, -1] += FIRST_ROW_BIT
    flags = np.zeros((len(contexts), CONTEXTS), np.int8)
    np.put_along_axis(flags, contexts, 1, axis=1)
    return np.hstack([flags, codes, above])[~in_pause]


def _regress(inputs: NDArray[np.int8], targets: np.ndarray) -> NDArray[np.float64]:
    """Return ``(inputs, columns)`` weights, each column's fitted to the inputs that it may see."""
    gram = _RIDGE * np.eye(inputs.shape[1])
    moments = np.zeros((inputs.shape[1], EMBEDDED_MAX_LEVEL))
    for start in range(0, len(inputs), _BLOCK_ROWS):
        block = inputs[start : start + _BLOCK_ROWS].astype(np.float32)
        gram += block.T @ block
        moments += block.T @ targets[start : start + _BLOCK_ROWS].astype(np.float32)
    weights = np.zeros_like(moments)
    above = CONTEXTS + EMBEDDED_MAX_LEVEL
    for column in range(EMBEDDED_MAX_LEVEL):
        seen = np.r_[: CONTEXTS + column, above : above + column + 1]
        weights[seen, column] = np.linalg.solve(gram[np.ix_(seen, seen)], moments[seen, column])
    return weights
