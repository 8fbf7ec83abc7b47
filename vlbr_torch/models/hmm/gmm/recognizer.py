"""The recogniser of Tokuda et al. (1998): tied triphone HMMs under a phone bigram."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from vlbr_torch import ops
from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Recognizer, StatePosteriors
from vlbr_torch.io.storage import Part
from vlbr_torch.models.hmm.gmm.chains import Chain
from vlbr_torch.models.hmm.gmm.search import TriphoneLoop
from vlbr_torch.models.hmm.gmm.states import STATES, HmmStates
from vlbr_torch.models.hmm.gmm.triphones import question_count, tied, triphones
from vlbr_torch.ops.batching import length_batches
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.phones import ENGLISH, PAUSE, PhoneSet
from vlbr_torch.phonetics.trees import Forest

#: Utterances are searched together until frames × models reaches this; each takes 7 bytes.
_BATCH_CELLS = 40_000_000
#: The scale of log likelihoods in posteriors. Deltas make neighbouring frames far from independent.
_ACOUSTIC_SCALE = 0.25
_SMOOTH = ((0.25, 0.5, 0.25),)


@dataclass(frozen=True)
class GmmSettings:
    """What the recogniser observes, and how it weighs the bigram.

    Attributes:
        hop: Samples in a frame.
        cepstra: Mel-cepstral coefficients observed, counting the gain.
        smoothing: Passes of a three-frame filter before the deltas are taken; 0 in the paper.
        bigram_weight: Scale of the phone bigram in the search.
        insertion_cost: Nats for each phone; more gives fewer phones and fewer bits.
    """

    hop: int
    cepstra: int
    smoothing: int
    bigram_weight: float
    insertion_cost: float

    def __post_init__(self) -> None:
        ranges = (self.hop, (80, 160)), (self.cepstra, range(1, 65)), (self.smoothing, range(33))
        weights = self.bigram_weight, self.insertion_cost
        if not (
            all(type(value) is int and value in allowed for value, allowed in ranges)
            and all(type(value) in (int, float) and abs(value) < 1e4 for value in weights)
        ):
            raise VlbrError(f"the recogniser cannot work with {self}")

    def observe(self, features: Features) -> Tensor:
        """One utterance's ``(T, 3 * cepstra)`` mel-cepstra, deltas and delta-deltas."""
        if features.hop != self.hop or features.mcep.shape[1] < self.cepstra:
            raise VlbrError(f"the recogniser needs {self.cepstra} cepstra at a hop of {self.hop}")
        x = features.mcep[None, :, : self.cepstra].float()
        for _ in range(self.smoothing):
            x = ops.deltas(x, windows=_SMOOTH)[..., self.cepstra :]
        return ops.deltas(x)[0]


class GmmRecognizer(Recognizer):
    """Finds phones and state durations.

    Args:
        settings: Its features and weights.
        forest: For each phone, a tree for each state. The leaves are rows of ``states``.
        states: The tied states.
        log_bigram: ``(P, P)``, with ``-inf`` for the pairs that are ruled out.
        phone_set: The P phones.
    """

    def __init__(
        self,
        settings: GmmSettings,
        forest: Forest,
        states: HmmStates,
        log_bigram: Tensor,
        phone_set: PhoneSet = ENGLISH,
    ) -> None:
        super().__init__()
        self.settings, self.hop, self.phone_set = settings, settings.hop, phone_set
        self.forest, self.states, self.log_bigram = forest, states, log_bigram
        scores = settings.bigram_weight * log_bigram - settings.insertion_cost
        self.loop = TriphoneLoop(forest, scores.where(log_bigram.isfinite(), -math.inf), phone_set)

    def chain(self, features: Features, phones: Sequence[int]) -> Chain:
        """The triphones of known phones, for training and forced alignment."""
        states = tied(self.forest, triphones(phones), self.phone_set)
        return Chain(
            self.settings.observe(features), states, torch.zeros(len(phones), dtype=torch.bool)
        )

    @torch.no_grad()
    @eager_fp32
    def recognize(self, features: Sequence[Features]) -> list[Alignment]:
        """The phones of each utterance. One too short for a phone is a pause."""
        lengths = [len(utterance.mcep) for utterance in features]
        found = {
            index: ([PAUSE], [(frames,) + (0,) * (STATES - 1)])
            for index, frames in enumerate(lengths)
            if frames < STATES
        }
        waiting = [index for index in range(len(features)) if index not in found]
        budget = _BATCH_CELLS // len(self.loop.centre)
        for positions in length_batches([lengths[index] for index in waiting], budget):
            group = [waiting[position] for position in positions]
            observed = (self.settings.observe(features[index]) for index in group)
            emissions = [self.states(frames.to(self.states.mean)) for frames in observed]
            if not all(emission.isfinite().all() for emission in emissions):
                raise VlbrError("the recogniser was given spectra that are not finite")
            found.update(zip(group, self.loop(emissions, self.states.stay), strict=True))
        return [
            Alignment(self.hop, tuple(phones), tuple(map(sum, states)), tuple(states))
            for phones, states in (found[index] for index in range(len(features)))
        ]

    def state_posteriors(self, speech: Speech) -> StatePosteriors:
        """Each state of a phone scores as well as the best of its triphones does there."""
        observed = [self.settings.observe(features) for features in speech.utterances()]
        tied_scores = self.states(pad_sequence(observed, batch_first=True).to(self.states.mean))
        leaves, centre = self.loop.states, self.loop.centre
        owners = STATES * centre + torch.arange(STATES, device=centre.device)[:, None]
        leaves, owners = torch.stack([leaves.flatten(), owners.flatten()]).unique(dim=1)
        candidates = _ACOUSTIC_SCALE * tied_scores[..., leaves]
        scores = candidates.new_full((*candidates.shape[:2], len(self.forest.roots)), -math.inf)
        scores = scores.scatter_reduce(2, owners.expand_as(candidates), candidates, "amax")
        return StatePosteriors(scores.log_softmax(2).unflatten(2, (-1, STATES)), self.hop)

    def to_part(self) -> Part:
        """The stored form, in half precision."""
        tensors = self.forest.to_tensors("tying") | self.states.to_tensors()
        tensors["log_bigram"] = self.log_bigram.half()
        return Part({"kind": "gmm", **asdict(self.settings), **self.phone_set.settings()}, tensors)

    @classmethod
    def from_part(cls, part: Part) -> Self:
        """Undo `to_part`."""
        options, phone_set = part.options("gmm"), PhoneSet.from_settings(part.config)
        options.pop("phones", None)
        try:
            settings = GmmSettings(**options)
        except TypeError as error:
            raise VlbrError("the settings of the GMM recogniser are damaged") from error
        forest = Forest.from_tensors(part.tensors, "tying", question_count(phone_set))
        states = HmmStates.from_tensors(part.tensors, forest.leaves, 3 * settings.cepstra)
        log_bigram = part.tensors.get("log_bigram", torch.zeros(0)).float()
        if not (
            len(forest.roots) == STATES * len(phone_set)
            and log_bigram.shape == (len(phone_set), len(phone_set))
            and (log_bigram <= 0).all()
        ):
            raise VlbrError("the trees or the bigram of the GMM recogniser are damaged")
        return cls(settings, forest, states, log_bigram, phone_set)
