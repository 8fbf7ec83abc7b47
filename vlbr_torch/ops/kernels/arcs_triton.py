"""One frame's work on the tiles of `trellis_triton`: between ``(S,)`` states and the arcs."""

# Triton reads annotations as its own types, so the kernels have none but `tl.constexpr`.
# mypy: allow-untyped-defs

import triton
import triton.language as tl

from vlbr_torch.ops import _scan

IMPOSSIBLE = tl.constexpr(_scan.IMPOSSIBLE)


@triton.jit
def load_scores(addresses, exists):
    """With IMPOSSIBLE for ``-inf`` and for padding. NaN stays, as it would not in `tl.maximum`."""
    scores = tl.load(addresses, exists, IMPOSSIBLE)
    return tl.where(scores < IMPOSSIBLE, IMPOSSIBLE, scores)


@triton.jit
def has_undefined(scores):
    """1 for NaN and ``+inf``, and otherwise 0."""
    return tl.where(scores < float("inf"), 0, 1)


@triton.jit
def load_spans(spans, A, BANDS: tl.constexpr):
    """``(A, 1)``."""
    band = tl.arange(0, BANDS)[:, None]
    return tl.load(spans + band, band < A, 0).to(tl.int32)


@triton.jit
def load_arcs(arcs, b, exists, spans, S, A, P, FILL: tl.constexpr, PHONES: tl.constexpr):
    """Utterance b's bands and bigram, with ``FILL`` for the arcs that it does not have."""
    arcs += b * (A * S + P * P)
    band, state = tl.arange(0, spans.shape[0])[:, None], tl.arange(0, exists.shape[0])[None, :]
    source, target = tl.arange(0, PHONES)[:, None], tl.arange(0, PHONES)[None, :]
    in_bands = (band < A) & (state >= spans) & exists[None, :]
    in_bigram = (source < P) & (target < P) & (tl.max(exists.to(tl.int32), 0) > 0)
    bands = tl.where(in_bands, load_scores(arcs + band * S + state, in_bands), FILL)
    bigram = tl.where(in_bigram, load_scores(arcs + A * S + source * P + target, in_bigram), FILL)
    return bands, bigram


@triton.jit
def store_arcs(arcs, b, bands, bigram, S, A, P):
    """The opposite of `load_arcs`."""
    arcs += b * (A * S + P * P)
    band, state = tl.arange(0, bands.shape[0])[:, None], tl.arange(0, bands.shape[1])[None, :]
    source, target = tl.arange(0, bigram.shape[0])[:, None], tl.arange(0, bigram.shape[0])[None, :]
    tl.store(arcs + band * S + state, bands, (band < A) & (state < S))
    tl.store(arcs + A * S + source * P + target, bigram, (source < P) & (target < P))


@triton.jit
def along_arcs(x, bands, bigram, spans, K: tl.constexpr):
    """Add to each arc the value of ``x`` at the state that it leaves."""
    source = tl.maximum(tl.arange(0, x.shape[0])[None, :] - spans, 0)
    bands += _take(x, source)
    if K > 0:
        bigram += _at_phones(x, bigram.shape[0], K, K - 1)[:, None]
    return bands, bigram


@triton.jit
def at_entries(x, bigram, K: tl.constexpr):
    """``(1, P)``: the value of ``x`` at the state that each of the bigram's arcs enters."""
    if K > 0:
        bigram = _at_phones(x, bigram.shape[0], K, 0)[None, :]
    return bigram


@triton.jit
def sum_into(bands, bigram, K: tl.constexpr):
    """``(S,)``: the sum over the arcs that enter each state."""
    total = tl.sum(bands, 0)
    if K > 0:
        total += _spread(tl.sum(bigram, 0), bands.shape[1], K, 0, 0.0)
    return total


@triton.jit
def sum_out_of(bands, bigram, spans, K: tl.constexpr):
    """``(S,)``: the sum over the arcs that leave each state."""
    target = tl.arange(0, bands.shape[1])[None, :] + spans
    first = tl.arange(0, bands.shape[0])[:, None] * bands.shape[1]
    leaving = _take(tl.ravel(bands), first + tl.minimum(target, bands.shape[1] - 1))
    total = tl.sum(tl.where(target < bands.shape[1], leaving, 0.0), 0)
    if K > 0:
        total += _spread(tl.sum(bigram, 1), bands.shape[1], K, K - 1, 0.0)
    return total


@triton.jit
def summed_arrivals(bands, bigram, K: tl.constexpr):
    """From the arcs' log scores: the ``(S,)`` log of their sum at each state, and their shares."""
    peak = tl.max(bands, 0)
    if K > 0:
        peak = tl.maximum(peak, _spread(tl.max(bigram, 0), bands.shape[1], K, 0, IMPOSSIBLE * 4))
        # A column beyond the last phone is measured against some other state, and could overflow.
        bigram = tl.exp(tl.minimum(bigram - at_entries(peak, bigram, K), 0.0))
    bands = tl.exp(bands - peak[None, :])
    total = sum_into(bands, bigram, K)
    if K > 0:
        bigram /= at_entries(total, bigram, K)
    return peak + tl.log(total), bands / total[None, :], bigram


@triton.jit
def best_arrivals(bands, bigram, spans, K: tl.constexpr):
    """``(S,)``: the score and the source of the best arc into each state. The first wins ties."""
    state, best = tl.arange(0, bands.shape[1]), tl.max(bands, 0)
    source = tl.max(tl.where(bands == best[None, :], tl.maximum(state[None, :] - spans, 0), 0), 0)
    if K > 0:
        rival, phone = tl.max(bigram, 0, return_indices=True)
        rival = _spread(rival, bands.shape[1], K, 0, IMPOSSIBLE * 4)
        source = tl.where(rival > best, _spread(phone * K + K - 1, bands.shape[1], K, 0, 0), source)
        best = tl.maximum(best, rival)
    return best, source


@triton.jit
def _take(x, index):
    """``x[index]``. Given two axes, Triton would gather within a warp, and spill registers."""
    return tl.reshape(tl.gather(x, tl.ravel(index), 0), index.shape)


@triton.jit
def _at_phones(x, PHONES: tl.constexpr, K: tl.constexpr, PLACE: tl.constexpr):
    """``(S,)`` to ``(P,)``: the value of the state at ``PLACE`` in each phone."""
    return tl.gather(x, tl.minimum(tl.arange(0, PHONES) * K + PLACE, x.shape[0] - 1), 0)


@triton.jit
def _spread(x, STATES: tl.constexpr, K: tl.constexpr, PLACE: tl.constexpr, FILL: tl.constexpr):
    """The opposite of `_at_phones`, with ``FILL`` in the other states."""
    state = tl.arange(0, STATES)
    values = tl.gather(x, tl.minimum(state // K, x.shape[0] - 1), 0)
    return tl.where((state % K == PLACE) & (state // K < x.shape[0]), values, FILL)
