"""Exact Viterbi search through a loop of tied triphones under a phone bigram.

Triphones with the same states are one model. As each question in a tree is about one neighbour,
a model's triphones are every pair of a left neighbour from one set and a right one from another.
So a path need only remember, between two models, which phone has ended and which comes next.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from vlbr_torch.models.hmm.gmm.states import STATES
from vlbr_torch.models.hmm.gmm.triphones import tied
from vlbr_torch.phonetics.phones import PAUSE, PhoneSet
from vlbr_torch.phonetics.trees import Forest


class TriphoneLoop(nn.Module):
    """M models joined through pairs of phones, which are numbered ``first * P + second``.

    Args:
        forest: ``STATES`` trees for each phone.
        bigram: ``(P, P)`` score of the second phone following the first; ``-inf`` forbids.
        phone_set: The P phones.
    """

    bigram: Tensor
    states: Tensor  # (STATES, M)
    centre: Tensor  # (M,) the phone
    model_of: Tensor  # (P, P, P) by left, centre and right; -1 if the bigram forbids it
    gate: Tensor  # (M,) models with the same phone and left neighbours share a way in
    gate_lefts: Tensor  # (G, P) boolean
    entries: Tensor  # (2, E) pairs, and the gates that they lead to
    exits: Tensor  # (2, X) models, and the pairs that they lead to

    def __init__(self, forest: Forest, bigram: Tensor, phone_set: PhoneSet) -> None:
        super().__init__()
        size = len(phone_set)
        allowed = bigram.cpu().isfinite()
        allowed[PAUSE] = allowed[:, PAUSE] = True  # any phone can stand at an end
        contexts = (allowed[:, :, None] & allowed[None]).nonzero()
        left, centre, right = contexts.T
        key = torch.zeros_like(centre)
        leaves = tied(forest, contexts, phone_set)
        for column in leaves.T:
            key = (key * forest.leaves + column).unique(return_inverse=True)[1]
        count = int(key.max()) + 1
        example = key.new_zeros(count).scatter_(0, key, torch.arange(len(key)))
        lefts, rights = torch.zeros(2, count, size, dtype=torch.long)
        lefts[key, left] = rights[key, right] = 1
        gates, gate = torch.cat([centre[example, None], lefts], 1).unique(
            dim=0, return_inverse=True
        )
        entered, before = gates[:, 1:].nonzero().T
        ended, after = rights.nonzero().T
        buffers = {
            "bigram": bigram,
            "states": leaves[example].T.contiguous(),
            "centre": centre[example],
            "model_of": key.new_full((size,) * 3, -1).index_put_((left, centre, right), key),
            "gate": gate,
            "gate_lefts": gates[:, 1:].bool(),
            "entries": torch.stack([before * size + gates[entered, 0], entered]),
            "exits": torch.stack([ended, centre[example][ended] * size + after]),
        }
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor, persistent=False)

    @torch.no_grad()
    def forward(
        self, emissions: Sequence[Tensor], stay: Tensor
    ) -> list[tuple[list[int], list[tuple[int, ...]]]]:
        """The best phones of each utterance, and the frames in each of their states.

        Args:
            emissions: For each utterance, ``(T, S)`` log-likelihoods; T is at least ``STATES``.
            stay: ``(S,)`` self-loop probabilities.
        """
        # Each frame pays for a self-loop, and each model on entry for the three it will not take.
        scores = [emission - emission.amax(1, keepdim=True) + stay.log() for emission in emissions]
        entry = ((1 - stay) / stay).log()[self.states].sum(0)
        moved, ends = self._sweep(pad_sequence(scores).transpose(1, 2).contiguous(), entry)
        steps, exits = moved.cpu().numpy(), ends.cpu().numpy()
        return [
            self._trace(steps[: len(emission), ..., row], exits[: len(emission), :, row])
            for row, emission in enumerate(emissions)
        ]

    def _sweep(self, emission: Tensor, entry: Tensor) -> tuple[Tensor, Tensor]:
        """For ``(T, S, B)`` scores: whether each state was just entered, ``(T, STATES, M, B)``,
        and the score ``(T, M, B)`` of each model's last state.
        """
        (frames, _, batch), size = emission.shape, len(self.bigram)
        shape = (*self.states.shape, batch)
        moved = emission.new_empty(frames, *shape, dtype=torch.bool)
        ends = emission.new_empty(frames, *shape[1:])
        scores = emission.new_full((1 + STATES, *shape[1:]), -torch.inf)  # row 0 is the way in
        best, heard = emission.new_empty(2, *shape)
        gates = emission.new_empty(len(self.gate_lefts), batch)
        pairs = emission.new_full((size * size, batch), -torch.inf)
        pairs.view(size, size, batch)[PAUSE] = 0
        states, bigram, entry = self.states.flatten(), self.bigram.view(-1, 1), entry[:, None]
        for t in range(frames):
            _best_along(self.entries, pairs, out=gates)
            torch.index_select(gates, 0, self.gate, out=scores[0]).add_(entry)
            torch.gt(scores[:-1], scores[1:], out=moved[t])
            torch.maximum(scores[:-1], scores[1:], out=best)
            torch.index_select(emission[t], 0, states, out=heard.view(-1, batch))
            torch.add(best, heard, out=scores[1:])
            ends[t] = scores[-1]
            _best_along(self.exits, scores[-1], out=pairs).add_(bigram)
        return moved, ends

    def _trace(
        self, moved: np.ndarray, ends: np.ndarray
    ) -> tuple[list[int], list[tuple[int, ...]]]:
        """Follow one utterance's results of `_sweep` back from its last frame."""
        model_of, bigram, centre, gate, gate_lefts = (
            table.cpu().numpy()
            for table in (self.model_of, self.bigram, self.centre, self.gate, self.gate_lefts)
        )
        phones, durations = [], []
        end, following, cost = len(ends), PAUSE, np.zeros(len(bigram))
        while end:
            rivals = model_of[:, :, following]
            scores = np.where(rivals >= 0, ends[end - 1][rivals] + cost, -np.inf)
            model = rivals.flat[scores.argmax()]
            lengths = []
            for state in reversed(range(STATES)):
                lengths.append(1 + int(moved[end - 1 :: -1, state, model].argmax()))
                end -= lengths[-1]
            following = int(centre[model])
            cost = np.where(gate_lefts[gate[model]], bigram[:, following], -np.inf)
            phones.append(following)
            durations.append(tuple(reversed(lengths)))
        return phones[::-1], durations[::-1]


def _best_along(edges: Tensor, scores: Tensor, out: Tensor) -> Tensor:
    """Give each row of ``out`` the best of the rows of ``scores`` that ``edges`` lead it from."""
    arriving = scores.index_select(0, edges[0])
    targets = edges[1, :, None].expand_as(arriving)
    return out.fill_(-torch.inf).scatter_reduce_(0, targets, arriving, "amax")
