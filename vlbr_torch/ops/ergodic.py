"""Forward-backward and Viterbi for an HMM in which any state may follow any other."""

import math

import torch
from torch import Tensor

from vlbr_torch.ops._batch import check_floats, expanded, resolve_lengths
from vlbr_torch.ops._paths import find_path, sum_paths
from vlbr_torch.ops._scan import Method
from vlbr_torch.ops._trellis import Trellis
from vlbr_torch.ops.modes import compilable, full_precision


@compilable
@full_precision
def ergodic_forward_backward(
    emission: Tensor,
    transition: Tensor,
    initial: Tensor,
    lengths: Tensor | None = None,
    *,
    method: Method = None,
) -> tuple[Tensor, Tensor]:
    """Sum over all paths through a fully connected HMM.

    Scores are natural logs, and ``-inf`` forbids. A path may end in any state. The gradient of the
    log-likelihood for a transition or a start is its expected count.

    Args:
        emission: ``(B, T, S)`` score of each frame in each state.
        transition: ``(S, S)`` or ``(B, S, S)``, from the row's state to the column's.
        initial: ``(S,)`` or ``(B, S)`` score of being in each state in the first frame.
        lengths: ``(B,)`` frames in each utterance.
        method: By default "sequential" on a CPU, and "chunked" elsewhere if memory allows.

    Returns:
        The ``(B,)`` log-likelihood and the ``(B, T, S)`` probability of each state in each frame,
        zero in padding. Both are differentiable.

    >>> swap, initial = torch.tensor([[0.0, 1], [1, 0]]).log(), torch.tensor([0.75, 0.25]).log()
    >>> ergodic_forward_backward(torch.zeros(1, 3, 2), swap, initial)[1][0, :, 0]
    tensor([0.7500, 0.2500, 0.7500])
    """
    trellis = _prepare(emission, transition, initial, lengths)
    total, occupancy = sum_paths(trellis, method)
    return total.masked_fill(trellis.lengths == 0, 0), occupancy


@compilable
@full_precision
def ergodic_viterbi(
    emission: Tensor,
    transition: Tensor,
    initial: Tensor,
    lengths: Tensor | None = None,
    *,
    method: Method = None,
    sample: bool = False,
) -> tuple[Tensor, Tensor]:
    """The best path, with the arguments of :func:`ergodic_forward_backward`.

    Args:
        sample: Draw the path from the posterior instead, with torch's generator.

    Returns:
        The ``(B,)`` differentiable score and the ``(B, T)`` states. Padding repeats the last state.
    """
    trellis = _prepare(emission, transition, initial, lengths)
    score, path = find_path(trellis, method, sample)
    return score.masked_fill(trellis.lengths == 0, 0), path


def _prepare(
    emission: Tensor, transition: Tensor, initial: Tensor, lengths: Tensor | None
) -> Trellis:
    """Each state is a phone. The diagonal is the one band, and the rest is the bigram."""
    check_floats("emission", emission, "B, T > 0, S > 0")
    batch, _, size = emission.shape
    transition = expanded("transition", transition.to(emission.dtype), (batch, size, size))
    initial = expanded("initial", initial.to(emission.dtype), (batch, size))
    lengths = resolve_lengths(lengths, emission)
    is_itself = torch.eye(size, dtype=torch.bool, device=emission.device)
    bigram = transition.masked_fill(is_itself, -math.inf)
    arcs = torch.cat([transition.diagonal(dim1=1, dim2=2), bigram.flatten(1)], 1)
    final, states = torch.zeros_like(initial), torch.full_like(lengths, size)
    return Trellis(emission, arcs, initial, final, lengths, states, [0], size)
