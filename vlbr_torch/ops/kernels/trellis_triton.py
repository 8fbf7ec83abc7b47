"""The recursions over a `Trellis` in Triton. `_paths` describes their results.

A program takes an utterance through all its frames, with the scores in registers. No kernel reads
what it has written, so none needs a barrier. Values over the arcs travel as a pair of tiles: the
``(A, S)`` bands and the ``(P, P)`` bigram, each size rounded up to a power of two. K is the number
of states in a phone. Where it is 0 there is no bigram, and its tile is one unused value.
"""

# Triton reads annotations as its own types, so the kernels have none but `tl.constexpr`.
# mypy: allow-untyped-defs

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from vlbr_torch.ops import kernels
from vlbr_torch.ops._trellis import Trellis
from vlbr_torch.ops.devices import constant
from vlbr_torch.ops.kernels.arcs_triton import (
    IMPOSSIBLE,
    along_arcs,
    at_entries,
    best_arrivals,
    has_undefined,
    load_arcs,
    load_scores,
    load_spans,
    store_arcs,
    sum_into,
    sum_out_of,
    summed_arrivals,
)

#: Larger tiles would not stay in registers.
_MOST_BAND_CELLS, _MOST_PHONES = 8192, 128

#: Sizes differ from batch to batch. Triton would compile again for those that are 1 or 16n.
_SIZES = ["T", "S", "A", "P"]


def fits(trellis: Trellis) -> bool:
    """Whether the kernels can hold an utterance's arcs."""
    tiles = _tiles(trellis)
    return tiles["BANDS"] * tiles["STATES"] <= _MOST_BAND_CELLS and trellis.phones <= _MOST_PHONES


def sum_paths(trellis: Trellis) -> tuple[Tensor, Tensor, Tensor]:
    """The log-likelihood, the occupancy and each arc's expected count."""
    trellis, scores = _contiguous(trellis), trellis.emission.new_empty(trellis.emission.shape)
    total, ending = _run_forward(trellis, summed=True, scores=scores)
    occupancy, counts = torch.zeros_like(scores), torch.empty_like(trellis.arcs)
    _launch(_hand_back, trellis, scores, ending, occupancy, counts, None, None, None)
    return total, occupancy, counts


def covariances(
    trellis: Trellis, occupancy: Tensor, by_occupancy: Tensor, by_counts: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients for emissions and arcs that arrive through the occupancy and the counts."""
    trellis, occupancy, by_counts = (
        _contiguous(trellis),
        occupancy.contiguous(),
        by_counts.contiguous(),
    )
    scores, gathered = torch.empty_like(occupancy), torch.empty_like(occupancy)
    _run_forward(trellis, summed=True, scores=scores)
    _launch(
        _gather_rewards, trellis, scores, occupancy, by_occupancy.contiguous(), by_counts, gathered
    )
    by_emission, by_arcs = torch.zeros_like(scores), torch.empty_like(by_counts)
    _launch(_hand_back, trellis, scores, None, by_emission, by_arcs, occupancy, gathered, by_counts)
    return by_emission, by_arcs


def find_path(
    trellis: Trellis, arc_noise: Tensor | None, final_noise: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The best score and its path or, with noise, the log-likelihood and a sampled path."""
    trellis = _contiguous(trellis)
    pointers = trellis.emission.new_empty(trellis.emission.shape, dtype=torch.int16)
    noise = None if arc_noise is None else arc_noise.contiguous()
    total, ending = _run_forward(trellis, noise is not None, pointers=pointers, noise=noise)
    last = (ending if final_noise is None else ending + final_noise).argmax(1)
    return total, traceback(pointers, last, trellis.lengths, total)


def search(trellis: Trellis) -> tuple[Tensor, Tensor]:
    """The best scores in the last frame, and the backpointers."""
    pointers = trellis.emission.new_zeros(trellis.emission.shape, dtype=torch.long)
    return _run_forward(_contiguous(trellis), summed=False, pointers=pointers)[1], pointers


def traceback(
    pointers: Tensor, last: Tensor, lengths: Tensor, total: Tensor | None = None
) -> Tensor:
    """``(B, T)`` states, or zeros for an utterance whose ``total`` is not finite."""
    batch, count, size = pointers.shape
    path = last.new_zeros(batch, count)
    tensors = pointers.contiguous(), last.contiguous(), lengths.contiguous(), total, path
    kernels.launch(_traceback, batch, *tensors, count, size, num_warps=1)
    return path


def _contiguous(trellis: Trellis) -> Trellis:
    fields: list[Any] = [x.contiguous() if isinstance(x, Tensor) else x for x in trellis]
    return Trellis(*fields)


def _tiles(trellis: Trellis) -> dict[str, int]:
    sizes = {"STATES": max(32, trellis.size), "BANDS": len(trellis.spans)}
    sizes["PHONES"] = max(1, trellis.phones)
    return {name: triton.next_power_of_2(size) for name, size in sizes.items()}


def _launch(kernel: Any, trellis: Trellis, *tensors: Tensor | None, **options: Any) -> None:
    """Run a program for each utterance, on the arguments that all take and then the ``tensors``."""
    (batch, count, size), tiles = trellis.emission.shape, _tiles(trellis)
    spans = constant(trellis.lengths, torch.tensor, tuple(trellis.spans))
    shared = trellis.arcs, trellis.lengths, trellis.states, spans
    sizes = count, size, len(trellis.spans), trellis.phones
    cells = max(tiles["BANDS"] * tiles["STATES"], tiles["PHONES"] ** 2 // 2)
    options |= tiles | {"K": trellis.phone_size, "num_warps": min(16, max(1, cells // 256))}
    kernels.launch(kernel, batch, *shared, *sizes, *tensors, **options)


def _run_forward(
    trellis: Trellis,
    summed: bool,
    scores: Tensor | None = None,
    pointers: Tensor | None = None,
    noise: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The ``(B,)`` total, and the ``(B, S)`` scores of ending in each state, less an offset."""
    total, ending = trellis.final.new_empty(len(trellis.final)), torch.empty_like(trellis.final)
    inputs = trellis.emission, trellis.initial, trellis.final, noise
    _launch(_forward, trellis, *inputs, scores, pointers, total, ending, SUMMED=summed)
    return total, ending


@triton.jit(do_not_specialize=_SIZES)
def _forward(
    all_arcs, lengths, states, all_spans, T, S, A, P,
    emissions, initial, final, noise, scores, pointers, totals, endings,
    SUMMED: tl.constexpr,
    K: tl.constexpr, STATES: tl.constexpr, BANDS: tl.constexpr, PHONES: tl.constexpr,
):  # fmt: skip
    """Sum or maximise, frame by frame. ``noise``, ``scores`` and ``pointers`` may be None."""
    b, state = tl.program_id(0).to(tl.int64), tl.arange(0, STATES)
    length, spans = tl.load(lengths + b), load_spans(all_spans, A, BANDS)
    exists = (state < tl.load(states + b)) & (length > 0)
    bands, bigram = load_arcs(all_arcs, b, exists, spans, S, A, P, IMPOSSIBLE, PHONES)
    row = load_scores(initial + b * S + state, exists)
    closing = load_scores(final + b * S + state, exists)
    undefined = has_undefined(row) | has_undefined(closing)
    broken_arcs = tl.max(has_undefined(bands)) | tl.max(has_undefined(bigram))

    offset, t = tl.zeros((), tl.float64), tl.zeros((), tl.int64)
    while t < length:
        frame = (b * T + t) * S + state
        emission = load_scores(emissions + frame, exists)
        undefined |= has_undefined(emission)
        if t > 0:
            by_band, by_bigram = along_arcs(row, bands, bigram, spans, K)
            if SUMMED:
                row, _, _ = summed_arrivals(by_band, by_bigram, K)
                if noise is not None:
                    band, phone = tl.arange(0, BANDS), tl.arange(0, PHONES)
                    draws = noise + (b * T + t) * (A + P)
                    by_band += tl.load(draws + band, band < A, 0)[:, None]
                    by_bigram += tl.load(draws + A + phone, phone < P, 0)[:, None]
            if pointers is not None:
                best, source = best_arrivals(by_band, by_bigram, spans, K)
                tl.store(pointers + frame, tl.minimum(source, S - 1), exists)
                if not SUMMED:
                    row = best
        row = tl.where(exists, tl.maximum(row + emission, IMPOSSIBLE), IMPOSSIBLE)
        peak = tl.max(row, 0)
        row -= peak
        offset += peak.to(tl.float64)
        if scores is not None:
            tl.store(scores + frame, row, exists)
        t += 1

    row += closing
    peak = tl.max(row, 0)
    offset += peak.to(tl.float64)
    if SUMMED:
        offset += tl.log(tl.sum(tl.exp(row - peak), 0)).to(tl.float64)
    is_undefined, is_possible = (tl.max(undefined, 0) | broken_arcs) > 0, offset > IMPOSSIBLE / 2
    total = tl.where(is_possible, offset, -float("inf"))
    tl.store(totals + b, tl.where(is_undefined, float("nan"), total))
    if SUMMED:  # With no path there is no occupancy. A stream keeps its scores, and goes on.
        row = tl.where(is_possible, row, IMPOSSIBLE)
    row = tl.where(row > IMPOSSIBLE / 2, row, -float("inf"))
    tl.store(endings + b * S + state, tl.where(is_undefined, float("nan"), row), state < S)


@triton.jit(do_not_specialize=_SIZES)
def _gather_rewards(
    all_arcs, lengths, states, all_spans, T, S, A, P,
    scores, occupancies, state_rewards, arc_rewards, gathered,
    K: tl.constexpr, STATES: tl.constexpr, BANDS: tl.constexpr, PHONES: tl.constexpr,
):  # fmt: skip
    """The reward that a path has gathered if it is in each state, less the mean over all paths."""
    b, state = tl.program_id(0).to(tl.int64), tl.arange(0, STATES)
    length, spans = tl.load(lengths + b), load_spans(all_spans, A, BANDS)
    exists = (state < tl.load(states + b)) & (length > 0)
    bands, bigram = load_arcs(all_arcs, b, exists, spans, S, A, P, IMPOSSIBLE, PHONES)
    band_rewards, bigram_rewards = load_arcs(arc_rewards, b, exists, spans, S, A, P, 0.0, PHONES)

    row, t = tl.zeros((STATES,), bands.dtype), tl.zeros((), tl.int64)
    while t < length:
        frame = (b * T + t) * S + state
        if t > 0:
            before = load_scores(scores + frame - S, exists)
            by_band, by_bigram = along_arcs(before, bands, bigram, spans, K)
            _, band_shares, bigram_shares = summed_arrivals(by_band, by_bigram, K)
            by_band, by_bigram = along_arcs(row, band_rewards, bigram_rewards, spans, K)
            row = sum_into(band_shares * by_band, bigram_shares * by_bigram, K)
        row += tl.load(state_rewards + frame, exists, 0)
        row -= tl.sum(row * tl.load(occupancies + frame, exists, 0), 0)
        tl.store(gathered + frame, row, exists)
        t += 1


@triton.jit(do_not_specialize=_SIZES)
def _hand_back(
    all_arcs, lengths, states, all_spans, T, S, A, P,
    scores, endings, by_states, by_arcs, occupancies, gathered, arc_rewards,
    K: tl.constexpr, STATES: tl.constexpr, BANDS: tl.constexpr, PHONES: tl.constexpr,
):  # fmt: skip
    """Share out each frame's mass among the arcs that led to it, from the last frame to the first.

    With ``endings`` the mass is the occupancy. With the last three tensors instead, it is the
    covariance with a path's reward, to which each arc adds as far as it beats its rivals.
    """
    b, state = tl.program_id(0).to(tl.int64), tl.arange(0, STATES)
    t, spans = tl.load(lengths + b) - 1, load_spans(all_spans, A, BANDS)
    exists = (state < tl.load(states + b)) & (t >= 0)
    bands, bigram = load_arcs(all_arcs, b, exists, spans, S, A, P, IMPOSSIBLE, PHONES)
    frame = (b * T + t) * S + state
    if endings is not None:
        ending = tl.load(endings + b * S + state, exists, -float("inf"))
        mass = tl.exp(ending - tl.maximum(tl.max(ending, 0), IMPOSSIBLE))
        mass /= tl.maximum(tl.sum(mass, 0), 1.0)
    else:
        band_rewards, bigram_rewards = load_arcs(
            arc_rewards, b, exists, spans, S, A, P, 0.0, PHONES
        )
        mass = tl.load(occupancies + frame, exists, 0) * tl.load(gathered + frame, exists, 0)

    spoilt = tl.sum(mass, 0) * 0  # NaN for an utterance that is undefined
    band_sums, bigram_sums = tl.zeros_like(bands) + spoilt, tl.zeros_like(bigram) + spoilt
    while t > 0:
        tl.store(by_states + frame, mass + spoilt, exists)
        before = load_scores(scores + frame - S, exists)
        by_band, by_bigram = along_arcs(before, bands, bigram, spans, K)
        _, band_flows, bigram_flows = summed_arrivals(by_band, by_bigram, K)
        if endings is not None:
            band_flows *= mass[None, :]
            bigram_flows *= at_entries(mass, bigram, K)
        else:
            occupancy = tl.load(occupancies + frame, exists, 0)
            before = tl.load(gathered + frame - S, exists, 0)
            by_band, by_bigram = along_arcs(before, band_rewards, bigram_rewards, spans, K)
            mass -= occupancy * sum_into(band_flows * by_band, bigram_flows * by_bigram, K)
            band_flows *= mass[None, :] + occupancy[None, :] * by_band
            bigram_flows *= (
                at_entries(mass, bigram, K) + at_entries(occupancy, bigram, K) * by_bigram
            )
        band_sums += band_flows
        bigram_sums += bigram_flows
        mass = sum_out_of(band_flows, bigram_flows, spans, K)
        frame -= S
        t -= 1
    tl.store(by_states + frame, mass + spoilt, exists)
    store_arcs(by_arcs, b, band_sums, bigram_sums, S, A, P)


@triton.jit(do_not_specialize=["T", "S"])
def _traceback(pointers, lasts, lengths, totals, paths, T, S):
    b = tl.program_id(0).to(tl.int64)
    state, length, t = tl.load(lasts + b), tl.load(lengths + b), T - 1
    if totals is not None:
        t = tl.where(tl.abs(tl.load(totals + b)) < float("inf"), t, -1)
    while t >= 0:
        tl.store(paths + b * T + t, state)
        if (t > 0) & (t < length):
            inside = tl.minimum(tl.maximum(state, 0), S - 1)  # pointers can be the caller's own
            state = tl.load(pointers + (b * T + t) * S + inside).to(tl.int64)
        t -= 1
