"""The neural hybrid: a network's state likelihoods, searched by Viterbi under a phone bigram."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch import ops
from vlbr_torch.audio.bands import FEATURE_HOP, to_bands
from vlbr_torch.audio.features import Features, Speech, stack
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.interfaces import Recognition, Recognizer
from vlbr_torch.models.neural.network import StoredNetwork
from vlbr_torch.ops.modes import ordinary
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.phones import PHONES

#: Samples in a frame of phones, and HMM states in a phone. A phone lasts at least 40 ms.
PHONE_HOP, STATES = 320, 2


class Hybrid(StoredNetwork, Recognizer):
    """The search. A subclass scores the states in ``forward(bands, lengths)``.

    That takes ``(B, 2T, 40)`` bands and ``(B,)`` lengths in 20 ms frames. It gives log posteriors
    ``(B, T, phones, STATES)`` and the outputs of its layers, of which the last is normalised.

    Args:
        prior_weight: How much of the log prior is taken from the log posteriors.
        bigram_weight: Scale of the phone bigram in the search.
        insertion_cost: Nats for each phone; more gives fewer phones and fewer bits.
        options: The subclass's own, to be stored.
    """

    hop = PHONE_HOP
    #: The network takes its input in multiples of this many frames of 10 ms.
    stride: ClassVar[int]
    head: nn.Linear  # on the last layer
    log_prior: Tensor
    log_bigram: Tensor
    log_stay: Tensor

    def __init__(
        self, prior_weight: float, bigram_weight: float, insertion_cost: float, **options: Any
    ) -> None:
        super().__init__(
            prior_weight=float(prior_weight),
            bigram_weight=float(bigram_weight),
            insertion_cost=float(insertion_cost),
            **options,
        )
        self.register_buffer("log_prior", torch.zeros(len(PHONES), STATES))
        self.register_buffer("log_bigram", torch.zeros(len(PHONES), len(PHONES)))
        self.register_buffer("log_stay", torch.full((len(PHONES), STATES), -0.7))

    def likelihoods(self, log_posterior: Tensor) -> Tensor:
        """Scaled log likelihoods, which stand in for an HMM's output densities."""
        return log_posterior - self.options["prior_weight"] * self.log_prior

    def transitions(self) -> tuple[Tensor, Tensor, Tensor]:
        """``stay``, ``advance`` and ``bigram``, as the phone-loop ops take them."""
        bigram = self.options["bigram_weight"] * self.log_bigram - self.options["insertion_cost"]
        return self.log_stay, torch.log1p(-self.log_stay.exp()), bigram

    @torch.no_grad()
    def search(
        self, log_posterior: Tensor, lengths: Tensor | None = None, initial: Tensor | None = None
    ) -> Tensor:
        """The best path ``(B, T)``, as ``phone * STATES + state``. See ``ops.loop_viterbi``."""
        emission = self.likelihoods(log_posterior)
        return ops.loop_viterbi(emission, *self.transitions(), lengths, initial)[1]

    def hear(self, speech: Speech) -> tuple[Tensor, Tensor, Tensor]:
        """A batch's log posteriors, its last layer, and its ``(B,)`` lengths in 20 ms frames."""
        counts = [frame_count(samples, PHONE_HOP) for samples in speech.samples]
        lengths = torch.tensor(counts, device=self.log_prior.device)
        log_posterior, layers = self(to_bands(speech.features.mcep.to(self.log_prior)), lengths)
        return log_posterior, layers[-1], lengths

    @torch.no_grad()
    def listen(self, speech: Speech, decided: Tensor | None = None) -> Recognition:
        scores, hidden, lengths = self.hear(speech)
        if decided is None or not decided.numel():
            paths = self.search(scores, lengths)
        else:
            past = decided.shape[1]
            last = functional.one_hot(decided[:, -1], len(PHONES) * STATES).to(scores.dtype).log()
            rest = self.search(scores[:, past:], lengths - past, last.view_as(scores[:, 0]))
            paths = torch.cat([decided, rest], 1)
        pairs = zip(paths.cpu(), speech.samples, strict=True)
        found = [path_alignment(path[: frame_count(samples, PHONE_HOP)]) for path, samples in pairs]
        return Recognition(found, paths, hidden)

    @ordinary
    def recognize(self, features: Sequence[Features]) -> list[Alignment]:
        """The phones of each utterance, from 10 ms, order-39 features."""
        samples = [len(each.f0) * each.hop for each in features]
        frames = self.stride * frame_count(max(samples), self.stride * FEATURE_HOP)
        return self.listen(Speech(samples, stack(features, frames))).alignments

    def posteriors(self, features: Features) -> Tensor:
        return self.smoothed(self(to_bands(features.mcep.to(self.log_prior)))[0])

    def smoothed(self, log_posterior: Tensor) -> Tensor:
        """``(B, T, phones)`` probabilities, by forward-backward through the phone loop."""
        emission = self.likelihoods(log_posterior)
        return ops.loop_forward_backward(emission, *self.transitions())[1].sum(3)


def path_alignment(path: Tensor) -> Alignment:
    """The phones on a path ``(T,)`` of states. A phone that follows itself counts once."""
    phones, durations = (path // STATES).unique_consecutive(return_counts=True)
    return Alignment(PHONE_HOP, tuple(phones.tolist()), tuple(durations.tolist()))
