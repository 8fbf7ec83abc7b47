"""The operators over a `Trellis`, and their gradients.

Each runs in Triton if that is switched on, in C where there is a kernel, and otherwise in PyTorch.
An utterance with no path, or with no frames, gets ``-inf`` and zeros. One with a score of NaN or
``+inf`` gets NaN.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from vlbr_torch.ops import _recursions, kernels
from vlbr_torch.ops._batch import length_mask
from vlbr_torch.ops._registry import Tensors, register
from vlbr_torch.ops._scan import IMPOSSIBLE, Method, at_last_frame, check_method, gumbel_noise
from vlbr_torch.ops._trellis import Trellis

#: The C keeps every arc's share in every frame of an utterance, where PyTorch needs only a block.
_MOST_BIGRAM_SHARES = 2**25

#: The arguments that every operator starts with.
_TRELLIS = (
    "Tensor emission, Tensor arcs, Tensor initial, Tensor final, Tensor lengths, Tensor states, "
    "int[] spans, SymInt phones, str? method"
)


def sum_paths(trellis: Trellis, method: Method) -> tuple[Tensor, Tensor]:
    """The ``(B,)`` log-likelihood and the ``(B, T, S)`` occupancy."""
    check_method(method)
    total, occupancy, _ = _sum_paths(*trellis, method)
    return total, occupancy


def find_path(trellis: Trellis, method: Method, sample: bool) -> tuple[Tensor, Tensor]:
    """The ``(B,)`` score and the ``(B, T)`` states of the best path, or of a sampled one.

    To sample, each state takes the arc into it that is best once Gumbel noise has been added to the
    forward scores. A path is in one state at a time, so all states can share a frame's noise.
    """
    check_method(method)
    arc_noise = final_noise = None
    if sample:
        batch, count, size = trellis.emission.shape
        choices = len(trellis.spans) + trellis.phones
        arc_noise = gumbel_noise(trellis.emission, batch, count, choices)
        final_noise = gumbel_noise(trellis.emission, batch, size)
    score, path = _find_path(*trellis, method, arc_noise, final_noise)
    return score, path


def search(trellis: Trellis, method: Method) -> tuple[Tensor, Tensor]:
    """The ``(B, S)`` best scores in the last frame, less their best, and the backpointers.

    Those are ``(B, T, S)``, and zero in frame 0 and in padding. Neither has a gradient.
    """
    check_method(method)
    fields = [x.detach() if isinstance(x, Tensor) else x for x in trellis]
    last, pointers = _search(*fields, method)
    return last, pointers


def _unpack(arguments: Sequence[Any]) -> tuple[Trellis, Method]:
    count = len(Trellis._fields)
    return Trellis(*arguments[:count]), arguments[count]


def _triton(trellis: Trellis, method: Method) -> ModuleType | None:
    module = None if method == "chunked" else kernels.find_triton("trellis", trellis.emission)
    return module if module and module.fits(trellis) else None


def _c_arguments(trellis: Trellis) -> list[Tensor | int]:
    """What both functions of ``trellis.c`` take first."""
    emission, arcs, initial, final, lengths, states, spans, _ = trellis.with_finite_transitions()
    tensors = lengths.new_tensor(spans), emission, arcs, initial, final, lengths, states
    return [*emission.shape, len(spans), trellis.phones, *(x.contiguous() for x in tensors)]


def _all_gradients(trellis: Trellis, by_emission: Tensor, by_arcs: Tensor) -> Tensors:
    """A score for starting or ending adds to the emission of the first or the last frame."""
    by_final = at_last_frame(by_emission, trellis.lengths)
    return by_emission, by_arcs, by_emission[:, 0].clone(), by_final


def _empty_sums(emission: Tensor, arcs: Tensor, *_: Any) -> Tensors:
    return tuple(map(emission.new_empty, (emission.shape[:1], emission.shape, arcs.shape)))


def _sum_paths_backward(
    arguments: Sequence[Any],
    kept: Tensors,
    needed: Sequence[bool],
    by_total: Tensor | None,
    by_occupancy: Tensor | None,
    by_counts: Tensor | None,
) -> Tensors:
    (trellis, method), (is_impossible, occupancy, counts) = _unpack(arguments), kept
    terms: list[Tensors] = []
    if by_total is not None:
        weight = by_total.masked_fill(is_impossible, 0)[:, None]
        terms.append((occupancy * weight[..., None], counts * weight))
    if by_occupancy is not None or by_counts is not None:
        by_occupancy = torch.zeros_like(occupancy) if by_occupancy is None else by_occupancy
        by_counts = torch.zeros_like(counts) if by_counts is None else by_counts
        rewards = occupancy, by_occupancy, by_counts
        if torch.is_grad_enabled():  # a higher derivative may follow
            terms.append(_recursions.covariances(trellis, *rewards, method))
        else:
            terms.append(_covariances(*trellis, method, *rewards))
    by_emission, by_arcs = (sum(others, first) for first, *others in zip(*terms, strict=True))
    return _all_gradients(trellis, by_emission, by_arcs)


@register(
    f"sum_paths({_TRELLIS}) -> (Tensor, Tensor, Tensor)",
    _empty_sums,
    _sum_paths_backward,
    keep=lambda total, occupancy, counts: (total.isneginf(), occupancy, counts),
)
def _sum_paths(*arguments: Any) -> Tensors:
    """The log-likelihood, and its gradients: the occupancy and each arc's expected count."""
    trellis, method = _unpack(arguments)
    if triton := _triton(trellis, method):
        return triton.sum_paths(trellis)
    fits = trellis.emission.shape[1] * trellis.phones**2 <= _MOST_BIGRAM_SHARES
    if method != "chunked" and fits and (results := _sum_in_c(trellis)):
        return results
    return _recursions.sum_paths(trellis, method)


def _sum_in_c(trellis: Trellis) -> Tensors | None:
    """A loop is summed in float64: in float32, a phone's posterior below 1e-15 would become 0."""
    dtype = trellis.emission.dtype
    if trellis.phones and trellis.emission.is_cpu:
        scores = {name: getattr(trellis, name).double() for name in Trellis._fields[:4]}
        trellis = trellis._replace(**scores)
    emission, width = trellis.emission, trellis.spans[-1] + trellis.size
    if not (kernel := kernels.find("trellis", "sum_paths", emission)):
        return None
    rows, gains = emission.new_full((2, width), IMPOSSIBLE), emission.new_ones(2, width)
    entries = emission.new_empty(2, trellis.phones)
    shares = emission.new_empty(emission.shape[1], trellis.arcs.shape[1])
    results = _empty_sums(*trellis)
    kernel(*_c_arguments(trellis), rows, gains, entries, shares, *results)
    return tuple(x.to(dtype) for x in results)


@register(
    f"covariances({_TRELLIS}, Tensor occupancy, Tensor by_occupancy, Tensor by_counts)"
    " -> (Tensor, Tensor)",
    lambda *arguments: _empty_sums(*arguments)[1:],
)
def _covariances(*arguments: Any) -> Tensors:
    """The gradients for emissions and arcs that arrive through the occupancy and the counts.

    Take the incoming gradients as a path's rewards for each state and arc that it uses. A score's
    gradient is then the covariance of a path's whole reward with how often it uses that score.
    """
    (trellis, method), (occupancy, by_occupancy, by_counts) = _unpack(arguments), arguments[-3:]
    if triton := _triton(trellis, method):
        return triton.covariances(trellis, occupancy, by_occupancy, by_counts)
    # A compiled graph sends zeros for a result that was not used.
    if occupancy.is_cpu and not (by_occupancy.any() or by_counts.any()):
        return torch.zeros_like(occupancy), torch.zeros_like(by_counts)
    return _recursions.covariances(trellis, occupancy, by_occupancy, by_counts, method)


def _empty_path(emission: Tensor, *_: Any) -> Tensors:
    batch, count = emission.shape[:2]
    return emission.new_empty(batch), emission.new_empty(batch, count, dtype=torch.long)


def _find_path_backward(
    arguments: Sequence[Any], kept: Tensors, needed: Sequence[bool], by_score: Tensor, by_path: None
) -> Tensors:
    (trellis, _), (score, path) = _unpack(arguments), kept
    weight = by_score.masked_fill(score.isneginf(), 0).masked_fill(score.isnan(), torch.nan)
    weights = weight[:, None].where(length_mask(trellis.lengths, path.shape[1]), 0)
    by_emission = torch.zeros_like(trellis.emission).scatter(2, path[..., None], weights[..., None])
    by_arcs = torch.zeros_like(trellis.arcs).scatter_add(1, trellis.arcs_on(path), weights[:, 1:])
    return _all_gradients(trellis, by_emission, by_arcs)


@register(
    f"find_path({_TRELLIS}, Tensor? arc_noise, Tensor? final_noise) -> (Tensor, Tensor)",
    _empty_path,
    _find_path_backward,
    keep=lambda score, path: (score.detach().clone(), path),
)
def _find_path(*arguments: Any) -> Tensors:
    (trellis, method), (arc_noise, final_noise) = _unpack(arguments), arguments[-2:]
    emission = trellis.emission
    kernel = None if method == "chunked" else kernels.find("trellis", "best_path", emission)
    if triton := _triton(trellis, method):
        total, path = triton.find_path(trellis, arc_noise, final_noise)
    elif kernel and arc_noise is None:
        rows = emission.new_full((emission.shape[1], trellis.spans[-1] + trellis.size), IMPOSSIBLE)
        total, path = _empty_path(emission)
        kernel(*_c_arguments(trellis), rows, emission.new_empty(trellis.phones), total, path)
    else:
        total, path = _recursions.find_path(trellis, arc_noise, final_noise, method)
    if arc_noise is None:
        return total, path
    return _path_score(trellis, path).where(total.isfinite(), total), path


def _path_score(trellis: Trellis, path: Tensor) -> Tensor:
    first, arcs = trellis.initial.gather(1, path[:, :1]), trellis.arcs_on(path)
    steps = torch.cat([first, trellis.arcs.gather(1, arcs)], 1)
    steps += trellis.emission.gather(2, path[..., None])[..., 0]
    inside = length_mask(trellis.lengths, path.shape[1])
    return steps.where(inside, 0).sum(1) + trellis.final.gather(1, path[:, -1:])[:, 0]


def _empty_search(emission: Tensor, *_: Any) -> Tensors:
    batch, size = emission.shape[::2]
    return emission.new_empty(batch, size), emission.new_empty(emission.shape, dtype=torch.long)


@register(f"search({_TRELLIS}) -> (Tensor, Tensor)", _empty_search)
def _search(*arguments: Any) -> Tensors:
    trellis, method = _unpack(arguments)
    triton = _triton(trellis, method)
    return triton.search(trellis) if triton else _recursions.search(trellis, method)
