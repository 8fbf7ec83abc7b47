"""Forward-backward and Viterbi for left-to-right HMMs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from vlbr_torch.ops._batch import check_floats, expanded, resolve_lengths
from vlbr_torch.ops._paths import find_path, sum_paths
from vlbr_torch.ops._scan import Method
from vlbr_torch.ops._topology import chain_ends, skips_by_span
from vlbr_torch.ops._trellis import Trellis
from vlbr_torch.ops.modes import compilable, full_precision


@compilable
@full_precision
def forward_backward(
    emission: Tensor,
    stay: Tensor,
    advance: Tensor,
    lengths: Tensor | None = None,
    states: Tensor | None = None,
    *,
    skip: Tensor | None = None,
    skip_span: int | Sequence[int] = 2,
    initial: Tensor | None = None,
    final: Tensor | None = None,
    method: Method = None,
) -> tuple[Tensor, Tensor]:
    """Sum over all paths through a chain of states.

    Scores are natural logs, and ``-inf`` forbids. Both results are differentiable. The gradient
    of the log-likelihood costs nothing more: for a transition it is the expected count.

    Args:
        emission: ``(B, T, S)`` score of each frame in each state.
        stay: ``(B, S)`` or ``(S,)``, from ``s`` to ``s``.
        advance: Likewise, from ``s`` to ``s + 1``. The last state's is not used.
        lengths: ``(B,)`` frames in each utterance.
        states: ``(B,)`` states in each chain.
        skip: Likewise, into ``s`` from ``s - skip_span``. With N spans, a stack of N such tensors.
        skip_span: One more than the number of states that a skip passes over. Give several to have
            skips of a state together with skips of a whole optional pause.
        initial: ``(B, S)`` score of starting in each state. By default only the first may start.
        final: ``(B, S)`` score of ending in each state. By default only the last may end.
        method: By default "sequential" on a CPU, and "chunked" elsewhere if memory allows.

    Returns:
        The ``(B,)`` log-likelihood and the ``(B, T, S)`` probability of each state in each frame,
        zero in padding. Where no path exists they are ``-inf`` and zero, with zero gradient.
        A score of NaN or ``+inf`` makes both NaN for its utterance.

    >>> forward_backward(torch.zeros(1, 3, 2), torch.zeros(2), torch.zeros(2))[1][0, :, 0]
    tensor([1.0000, 0.5000, 0.0000])
    """
    chain = _prepare(emission, stay, advance, lengths, states, skip, skip_span, initial, final)
    return sum_paths(chain, method)


@compilable
@full_precision
def viterbi(
    emission: Tensor,
    stay: Tensor,
    advance: Tensor,
    lengths: Tensor | None = None,
    states: Tensor | None = None,
    *,
    skip: Tensor | None = None,
    skip_span: int | Sequence[int] = 2,
    initial: Tensor | None = None,
    final: Tensor | None = None,
    method: Method = None,
    sample: bool = False,
) -> tuple[Tensor, Tensor]:
    """The best path through a chain. The other arguments are those of :func:`forward_backward`.

    Args:
        sample: Draw the path from the posterior instead, with torch's generator. Its score, less
            the log-likelihood, is the log of its probability.

    Returns:
        The ``(B,)`` differentiable score and the ``(B, T)`` states. Padding repeats the last
        state. Where no path exists the score is ``-inf``, and a score of NaN or ``+inf`` makes it
        NaN. The state is then 0 throughout.

    >>> viterbi(torch.tensor([[[0.0, 0], [0, 1], [0, 0]]]), torch.zeros(2), torch.zeros(2))
    (tensor([1.]), tensor([[0, 1, 1]]))
    """
    chain = _prepare(emission, stay, advance, lengths, states, skip, skip_span, initial, final)
    return find_path(chain, method, sample)


def _prepare(
    emission: Tensor,
    stay: Tensor,
    advance: Tensor,
    lengths: Tensor | None,
    states: Tensor | None,
    skip: Tensor | None,
    skip_span: int | Sequence[int],
    initial: Tensor | None,
    final: Tensor | None,
) -> Trellis:
    check_floats("emission", emission, "B, T > 0, S > 0")
    shape = emission.shape[0], emission.shape[2]
    lengths = resolve_lengths(lengths, emission)
    states = resolve_lengths(states, emission, 2, "states")
    skips = skips_by_span(skip, skip_span, shape)
    bands = [expanded("stay", stay, shape), expanded("advance", advance, shape).roll(1, -1)]
    arcs = torch.cat([*bands, *(scores for _, scores in skips)], 1).to(emission.dtype)
    spans = [0, 1, *(span for span, _ in skips)]
    return Trellis(
        emission, arcs, *chain_ends(emission, states, initial, final), lengths, states, spans, 0
    )
