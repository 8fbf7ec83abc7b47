"""The skips, starts and ends that chains have, with or without explicit durations."""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from vlbr_torch.ops._batch import expanded


def skips_by_span(
    skip: Tensor | None, skip_span: int | Sequence[int], shape: tuple[int, int]
) -> list[tuple[int, Tensor]]:
    """Each span, the shortest first, with its scores in the ``(B, S)`` shape."""
    several = isinstance(skip_span, Sequence)
    spans = list(skip_span) if isinstance(skip_span, Sequence) else [skip_span]
    try:
        spans = [operator.index(span) for span in spans]
    except TypeError:
        raise ValueError(f"skip_span must be whole numbers, got {skip_span!r}") from None
    if any(span < 2 for span in spans) or len(set(spans)) < len(spans):
        raise ValueError(f"skip_span must be at least 2, and each given once, got {skip_span}")
    if skip is None:
        return []
    if not isinstance(skip, Tensor):
        raise ValueError("skip must be one tensor; use torch.stack for several spans")
    if several and (skip.dim() == 0 or skip.shape[0] != len(spans)):
        raise ValueError(
            f"skip must have a first axis of {len(spans)}, for its spans, got {tuple(skip.shape)}"
        )
    scores = [expanded("skip", x, shape) for x in (skip.unbind() if several else [skip])]
    return [(span, scores[spans.index(span)]) for span in sorted(spans)]


def chain_ends(
    emission: Tensor, states: Tensor, initial: Tensor | None, final: Tensor | None
) -> tuple[Tensor, Tensor]:
    """``(B, S)`` scores of starting and of ending. By default, the first state and the last may."""
    shape = emission.shape[0], emission.shape[2]
    state = torch.arange(shape[1], device=emission.device)
    if initial is None:
        initial = (state == 0).to(emission.dtype).log()
    if final is None:
        final = (state == states[:, None] - 1).to(emission.dtype).log()
    initial, final = initial.to(emission.dtype), final.to(emission.dtype)
    return expanded("initial", initial, shape), expanded("final", final, shape)
