"""The hybrid HMM: a network's state likelihoods, searched by Viterbi under a phone bigram."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch import ops
from vlbr_torch.audio.activity import detect_activity
from vlbr_torch.audio.bands import to_bands
from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.interfaces import AcousticScores, Recognition, Recognizer, StatePosteriors
from vlbr_torch.models.neural.framing import PHONE_HOP
from vlbr_torch.models.neural.network import StoredNetwork
from vlbr_torch.ops.devices import move_together, upload
from vlbr_torch.ops.kernels import find_triton
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.phones import PAUSE

#: HMM states in a phone, which therefore lasts at least 40 ms.
STATES = 2
#: A log probability. It is finite, so that a path that was decided earlier can still leave a pause.
_RULED_OUT = -1e3


class RecognizerOutput(NamedTuple):
    """Log posteriors ``(B, T, phones, STATES)``, and each block's output, the last normalised."""

    log_posterior: Tensor
    layers: list[Tensor]


class Hybrid(StoredNetwork, Recognizer):
    """The search. A subclass scores the states in ``forward(bands, lengths)``.

    That takes ``(B, 2T, 40)`` bands and ``(B,)`` lengths in frames of 20 ms, and gives a
    `RecognizerOutput`.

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
        self.register_buffer("log_prior", torch.zeros(self.phone_count, STATES))
        self.register_buffer("log_bigram", torch.zeros(self.phone_count, self.phone_count))
        self.register_buffer("log_stay", torch.full((self.phone_count, STATES), -0.7))

    def likelihoods(self, log_posterior: Tensor) -> Tensor:
        """Scaled log likelihoods, which stand in for an HMM's output densities."""
        return log_posterior - self.options["prior_weight"] * self.log_prior

    def transitions(self) -> tuple[Tensor, Tensor, Tensor]:
        """``stay``, ``advance`` and ``bigram``, as the phone-loop ops take them."""
        bigram = self.options["bigram_weight"] * self.log_bigram - self.options["insertion_cost"]
        return self.log_stay, torch.log1p(-self.log_stay.exp()), bigram

    @torch.no_grad()
    def search(
        self,
        log_posterior: Tensor,
        lengths: Tensor | None = None,
        previous: Tensor | None = None,
        device: torch.device | None = None,
    ) -> Tensor:
        """The best path ``(B, T)``, as ``phone * STATES + state``, searched on ``device`` if set.

        ``previous`` is the ``(B,)`` states of the frame before the first, if the path goes on.
        """
        scores = [self.likelihoods(log_posterior), *self.transitions()]
        emission, stay, advance, bigram = move_together(scores, device or log_posterior.device)
        initial = None
        if previous is not None:
            initial = functional.one_hot(previous, self.phone_count * STATES).to(emission).log()
            initial = initial.view_as(emission[:, 0])
        return ops.loop_viterbi(emission, stay, advance, bigram, lengths, initial)[1]

    def acoustic_scores(self, speech: Speech) -> AcousticScores:
        """What the network makes of a batch, with gradients."""
        bands = to_bands(speech.raised_features().mcep.to(self.log_prior))
        lengths = speech.frame_counts(PHONE_HOP).to(bands.device)
        log_posterior, layers = self(bands, lengths)
        return AcousticScores(log_posterior, layers[-1])

    def state_posteriors(self, speech: Speech) -> StatePosteriors:
        return StatePosteriors(self.acoustic_scores(speech).log_posterior, PHONE_HOP)

    def recognize_batch(self, speech: Speech, decided: Tensor | None = None) -> Recognition:
        scores = self.acoustic_scores(speech)
        allowed = scores.log_posterior.detach()
        if speech.activity is not None:
            allowed = without_pauses(allowed, speech.activity.voiced)
        # Without its kernel, a device would take several launches for every frame of the search.
        device = allowed.device if find_triton("trellis", allowed) else torch.device("cpu")
        lengths = torch.tensor([frame_count(samples, PHONE_HOP) for samples in speech.samples])
        if decided is None or not decided.numel():
            paths = self.search(allowed, lengths, device=device)
        else:
            done = decided.shape[1]
            rest = self.search(allowed[:, done:], lengths - done, decided[:, -1], device)
            paths = torch.cat([decided.to(device), rest], 1)
        alignments = [
            path_alignment(path[: frame_count(samples, PHONE_HOP)])
            for path, samples in zip(paths.cpu(), speech.samples, strict=True)
        ]
        return Recognition(alignments, upload(paths, allowed.device), scores)

    @torch.no_grad()
    @eager_fp32
    def recognize(self, features: Sequence[Features]) -> list[Alignment]:
        """The phones of each utterance, from 10 ms, order-39 features."""
        return [self.recognize_batch(self._speech(one)).alignments[0] for one in features]

    def posteriors(self, features: Features) -> Tensor:
        frames = frame_count(features.f0.shape[1] * features.hop, PHONE_HOP)
        return self.smoothed(self.acoustic_scores(self._speech(features)).log_posterior[:, :frames])

    def _speech(self, features: Features) -> Speech:
        """One utterance or a batch of one length, in whole strides, with any samples it kept."""
        waveform, frames = features.waveform, features.f0.shape[-1]
        if features.f0.dim() == 1:
            features = features.select(None)
        padded = self.stride * frame_count(frames, self.stride)
        held = torch.arange(padded, device=features.f0.device).clamp_max(frames - 1)
        features = features.select(slice(None), held)
        samples = [frames * features.hop] * len(features.f0)
        if waveform is None:
            return Speech(samples, features)
        waveform = waveform.reshape(len(samples), -1).to(self.log_prior)
        waveform = functional.pad(waveform, (0, padded * features.hop - waveform.shape[1]))
        activity = detect_activity(waveform, torch.tensor(samples, device=waveform.device))
        return Speech(samples, features, waveform, activity)

    def smoothed(self, log_posterior: Tensor) -> Tensor:
        """``(B, T, phones)`` probabilities, by forward-backward through the phone loop."""
        emission = self.likelihoods(log_posterior)
        return ops.loop_forward_backward(emission, *self.transitions())[1].sum(3)


def without_pauses(log_posterior: Tensor, voiced: Tensor) -> Tensor:
    """``(B, T, phones, STATES)`` scores that rule out the pause in the ``(B, T)`` voiced frames."""
    is_pause = torch.arange(log_posterior.shape[2], device=voiced.device) == PAUSE
    ruled_out = voiced[:, : log_posterior.shape[1], None, None] & is_pause[:, None]
    return log_posterior.masked_fill(ruled_out, _RULED_OUT)


def path_alignment(path: Tensor) -> Alignment:
    """The phones on a path ``(T,)`` of states. A phone that follows itself counts once."""
    phones, durations = (path // STATES).unique_consecutive(return_counts=True)
    return Alignment(PHONE_HOP, tuple(phones.tolist()), tuple(durations.tolist()))
