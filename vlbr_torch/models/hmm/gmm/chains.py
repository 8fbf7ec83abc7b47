"""Phone HMMs joined end to end, and the best path of an utterance through them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from vlbr_torch import ops
from vlbr_torch.models.hmm.gmm.states import STATES, HmmStates
from vlbr_torch.ops.batching import length_batches
from vlbr_torch.ops.devices import upload

#: Chains are batched until frames × states × utterances reaches this.
_BATCH_CELLS = 4_000_000


class Chain(NamedTuple):
    """An utterance and the N phones that it is known to hold.

    Attributes:
        observations: ``(T, D)``.
        states: ``(N, STATES)`` each phone's rows of `HmmStates`.
        optional: ``(N,)`` the phones that a path may leave out. No two are neighbours.
    """

    observations: Tensor
    states: Tensor
    optional: Tensor

    @property
    def size(self) -> tuple[int, int]:
        """Frames and states."""
        return len(self.observations), self.states.numel()

    def on(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The observations, the ``(U,)`` distinct states, and each state's place among those."""
        used, place = self.states.flatten().unique(return_inverse=True)
        return upload(self.observations, device), upload(used, device), upload(place, device)


def trellis(model: HmmStates, chains: Sequence[Chain], optional_cost: float) -> dict[str, Any]:
    """The arguments of `ops.forward_backward` and `ops.viterbi` for a batch.

    A path pays ``optional_cost`` nats for each optional phone that it enters, but for the first
    and the last phone, which are free.
    """
    device = model.stay.device
    lengths, sizes = torch.tensor([chain.size for chain in chains]).T
    emission = model.stay.new_zeros(len(chains), int(lengths.max()), int(sizes.max()))
    skip, initial, final = torch.full((3, len(chains), emission.shape[2]), -torch.inf)
    cost = torch.zeros_like(skip)
    for row, chain in enumerate(chains):
        frames, size = chain.size
        observations, used, place = chain.on(device)
        emission[row, :frames, :size] = model(observations, used)[:, place]
        optional = chain.optional.cpu()
        inner = (optional[1:-1].nonzero()[:, 0] + 1) * STATES
        skip[row, inner + STATES] = 0
        cost[row, inner - 1] = optional_cost
        initial[row, [0, STATES * int(optional[0])]] = 0
        final[row, [size - 1, size - 1 - STATES * int(optional[-1])]] = 0
    stay = model.stay[upload(pad_sequence([c.states.flatten() for c in chains], True), device)]
    leave = (1 - stay).log()
    return {
        "emission": emission,
        "stay": stay.log(),
        "advance": leave - upload(cost, device),
        "lengths": upload(lengths, device),
        "states": upload(sizes, device),
        "skip": upload(skip, device) + leave.roll(STATES + 1, 1),
        "skip_span": STATES + 1,
        "initial": upload(initial, device),
        "final": upload(final, device),
    }


def batches(sizes: Sequence[tuple[int, int]]) -> list[list[int]]:
    """Group chains of these ``(frames, states)`` by length, shortest first; gives positions."""
    lengths, widths = [frames for frames, _ in sizes], [states for _, states in sizes]
    return length_batches(lengths, _BATCH_CELLS, widths)


class BestPath(NamedTuple):
    """The result of forced alignment.

    Attributes:
        durations: ``(N, STATES)`` frames in each state; zeros for a phone that was left out.
        misfit: Nats a frame by which the path's states fall short of the best in the chain,
            taken in any order. It is large for a wrong transcript, and infinite with no path.
    """

    durations: Tensor
    misfit: float


@torch.no_grad()
def force_align(
    model: HmmStates, chains: Sequence[Chain], optional_cost: float = 0.0
) -> list[BestPath]:
    """The most likely path through each chain."""
    found = {}
    for group in batches([chain.size for chain in chains]):
        arguments = trellis(model, [chains[index] for index in group], optional_cost)
        scores, paths = ops.viterbi(**arguments)
        for row, index in enumerate(group):
            frames, size = chains[index].size
            emission, path = arguments["emission"][row, :frames, :size], paths[row, :frames]
            shortfall = emission.amax(1) - emission.gather(1, path[:, None])[:, 0]
            found[index] = BestPath(
                path.bincount(minlength=size)[:size].view(-1, STATES).cpu(),
                float(shortfall.mean()) if scores[row].isfinite() else torch.inf,
            )
    return [found[index] for index in range(len(chains))]
