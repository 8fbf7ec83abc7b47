"""Training the hybrid recogniser on the aligner's states."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch import ops
from vlbr_torch.errors import VlbrError
from vlbr_torch.models.first_generation.recognizer import HybridRecognizer
from vlbr_torch.models.neural.hybrid import STATES, Hybrid
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.training.data import augment
from vlbr_torch.training.data.dataset import SpeechDataset, at_speed, frame_states, frames_at_speed
from vlbr_torch.training.data.distortion import distort
from vlbr_torch.training.data.module import Batch, SpeechDataModule
from vlbr_torch.training.hmm.align.aligner import aligned, alignment_finder
from vlbr_torch.training.neural import networks
from vlbr_torch.training.neural.steps import Schedule, StepModule, built
from vlbr_torch.training.run import Run


@dataclass(frozen=True)
class RecognizerExamples:
    """What the recogniser sees.

    Attributes:
        frames: 10 ms frames in a stretch, an even number.
        perturbation: Strength of the changes of speaker and speed, from 0 to 1.
        degraded: Share of the stretches whose spectra get a room, noise or a telephone band.
        distorted: Share whose waveform is distorted and analysed again.
    """

    frames: int
    perturbation: float
    degraded: float
    distorted: float

    def __post_init__(self) -> None:
        if self.frames < 4 or self.frames % 2:
            raise VlbrError("the recogniser's frames must be an even number from 4 up")
        augment.check_shares(self.perturbation, self.degraded, self.distorted)

    def draw(self, dataset: SpeechDataset, augmented: bool) -> Batch:
        """``bands (T, 40)`` and their ``states (T,)``."""
        strength = self.perturbation * augmented
        speed = 1 + 0.15 * strength * (2 * float(torch.rand(())) - 1)
        stretch, lot = dataset.draw(frames_at_speed(self.frames, speed)), float(torch.rand(()))
        mcep = stretch.mcep
        if augmented and lot < self.distorted:
            mcep = dataset.analyzer(distort(stretch.waveform.flatten())).mcep
        mcep, states = at_speed(mcep, stretch.states, self.frames, speed)
        bands, _ = augment.new_voice(mcep[None], stretch.f0[None], strength)
        if augmented:
            bands = (augment.degrade if lot > 1 - self.degraded else augment.mask)(bands)
        return {"bands": bands[0], "states": states}


class HybridTraining(StepModule):
    """Frame cross-entropy, plus ``sequence_weight`` times `sequence_loss`."""

    def __init__(
        self, recognizer: HybridRecognizer, sequence_weight: float, schedule: Schedule
    ) -> None:
        super().__init__(schedule)
        self.recognizer, self.sequence_weight = recognizer, sequence_weight

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        log_posterior, _ = self.recognizer(batch["bands"])
        states = batch["states"].unflatten(1, (-1, 2))  # both 10 ms frames of each output frame
        loss = -log_posterior.flatten(2).gather(2, states).mean()
        right = log_posterior.logsumexp(3).argmax(2) == states[..., 1] // STATES
        figures = {"frame_loss": loss, "accuracy": right.float().mean()}
        if self.sequence_weight:
            sequence = sequence_loss(self.recognizer, log_posterior, states[..., 1] // STATES)
            figures["sequence_loss"] = sequence
            loss = loss + self.sequence_weight * sequence
        return figures | {"loss": loss}


def sequence_loss(recognizer: HybridRecognizer, log_posterior: Tensor, phones: Tensor) -> Tensor:
    """Maximum mutual information: the phone loop's log likelihood less the true chain's, a frame.

    Only the order of ``phones`` ``(B, T)`` counts; forward-backward sums over their times. The
    chain leaves out the bigram, which would add a constant.
    """
    emission = recognizer.likelihoods(log_posterior)
    stay, advance, bigram = recognizer.transitions()
    # Phones that are too many for the frames, at 40 ms each, are left off the chain's end.
    longest = max(1, phones.shape[1] // STATES)
    place = functional.pad((phones.diff(dim=1) != 0).cumsum(1), (1, 0)).clamp_max(longest - 1)
    order = torch.zeros_like(phones[:, :longest]).scatter(1, place, phones)
    chain = (order[..., None] * STATES + torch.arange(STATES, device=phones.device)).flatten(1)
    on_chain = emission.flatten(2).gather(2, chain[:, None].expand(-1, phones.shape[1], -1))
    true, _ = ops.forward_backward(
        on_chain, stay.flatten()[chain], advance.flatten()[chain], None, (place[:, -1] + 1) * STATES
    )
    every, _ = ops.loop_forward_backward(emission, stay, advance, bigram)
    return (every - true).mean() / phones.shape[1]


def count_transitions(recognizer: Hybrid, alignments: Iterable[Alignment]) -> None:
    """Set the priors, self-loops and bigram from alignments in frames of 10 ms."""
    size = len(PHONES)
    frames, visits = torch.full((size, STATES), 2.0), torch.ones(size, 1)
    pairs = torch.full((size, size), 0.5)
    for alignment in alignments:
        states = frame_states(alignment)
        phones = (states // STATES).unique_consecutive()
        frames += states.bincount(minlength=size * STATES).view(size, STATES) / 2
        visits += phones.bincount(minlength=size)[:, None]
        pairs.index_put_((phones[:-1], phones[1:]), torch.ones(()), accumulate=True)
    recognizer.log_prior.copy_((frames / frames.sum()).log())
    recognizer.log_stay.copy_((1 - visits / frames).clamp(0.1, 0.9).log())
    recognizer.log_bigram.copy_((pairs / pairs.sum(1, keepdim=True)).log())


def train(
    run: Run,
    network: networks.RecognizerSettings,
    precision: str,
    steps: int,
    learning_rate: float,
    weight_decay: float,
    batch_size: int,
    frames: int,
    perturbation: float,
    degraded: float,
    sequence_weight: float,
    distorted: float = 0.0,
    validations: int = 10,
    backbone: Mapping[str, Any] | None = None,
    module: Mapping[str, Any] | None = None,
    datamodule: Mapping[str, Any] | None = None,
) -> None:
    """A stage that trains the part ``recognizer``, going on from the run's if it has one.

    It learns from the aligned speech alone. See `Schedule`, `RecognizerExamples` and
    `HybridTraining` for the options; ``module`` and ``datamodule`` are for ``instantiate``.
    """
    schedule = Schedule(steps, learning_rate, weight_decay, precision, validations)
    examples = RecognizerExamples(frames, perturbation, degraded, distorted)
    chosen = networks.chosen_under(run, "network") | ({"backbone"} if backbone else set())
    settings = asdict(network) | {"backbone": backbone}
    recognizer = networks.network(run, "recognizer", HybridRecognizer, settings, chosen)

    pairs, find, seed = aligned(run, "train", "adapt"), alignment_finder(run), run.config["seed"]
    splits = pairs.items, aligned(run, "valid").items
    datasets = (SpeechDataset(run.corpus, each, find) for each in splits)
    data = built(
        datamodule, SpeechDataModule, run.corpus, *datasets, examples.draw, batch_size, seed
    )
    if "recognizer" not in run.parts:
        count_transitions(recognizer, (alignment for _, alignment in pairs))
    training = built(module, HybridTraining, recognizer, sequence_weight, schedule)
    training.fit(run, "recognizer", data)
    run.parts["recognizer"] = recognizer.to_part()
