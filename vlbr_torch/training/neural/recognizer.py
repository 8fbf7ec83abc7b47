"""The stage that trains the phone recogniser.

    loss = frame_loss + fused_loss + sequence_weight * sequence_loss + teacher_weight * teacher_loss

The first two are cross-entropies with the aligned states, without and with the pretrained encoder.
The third goes through forward-backward. The last is distillation, which needs no transcript.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch import ops
from vlbr_torch.errors import VlbrError
from vlbr_torch.io import plugins
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT
from vlbr_torch.models.neural.fused import FusedRecognizer
from vlbr_torch.models.neural.hybrid import STATES, Hybrid
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.training.data.augment import Augmentation, Augmenter
from vlbr_torch.training.data.batch import Batch, Plan
from vlbr_torch.training.data.module import SpeechDataModule
from vlbr_torch.training.data.sampler import UNKNOWN, Sampler, frame_states
from vlbr_torch.training.hmm.align.aligner import aligned, alignment_finder
from vlbr_torch.training.neural import networks, pretrained
from vlbr_torch.training.neural.distillation import TeacherTargets
from vlbr_torch.training.neural.fusion import fused_scores, with_pretrained_features
from vlbr_torch.training.neural.losses import state_cross_entropy
from vlbr_torch.training.neural.module import Schedule, TrainingModule, construct
from vlbr_torch.training.run import Run

#: The teacher's mean and deviation are measured on at most so many stretches.
_TEACHER_SAMPLE = 128


class RecognizerTraining(TrainingModule):
    """The loss above. Every term is a mean over the whole batch, so ranks add up to one process."""

    def __init__(
        self,
        recognizer: PhoneRecognizer,
        teacher: TeacherTargets | None,
        teacher_weight: float,
        sequence_weight: float,
        schedule: Schedule,
    ) -> None:
        super().__init__(schedule)
        self.recognizer, self.teacher = recognizer, teacher
        self.weights = {"teacher_loss": teacher_weight, "sequence_loss": sequence_weight}
        if recognizer.options["teacher_width"] and not teacher:
            networks.freeze(recognizer, ["distill_*"])

    def on_train_start(self) -> None:
        """The teacher's dropout and batch statistics stay still."""
        if self.teacher:
            self.teacher.eval()

    def prepare(self, batch: Batch) -> Batch:
        return with_pretrained_features(self.recognizer, batch, self.global_step)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        log_posterior, layers = self.recognizer(batch["input_bands"])
        states = batch["states"]
        phones, is_aligned = states[:, 1::2] // STATES, states[:, 0] != UNKNOWN
        terms = {"frame_loss": state_cross_entropy(log_posterior, states)}
        if self.weights["sequence_loss"]:
            sequence = sequence_loss(self.recognizer, log_posterior, phones.clamp_min(0))
            terms["sequence_loss"] = sequence * is_aligned
        if isinstance(self.recognizer, FusedRecognizer):
            log_posterior = fused_scores(self.recognizer, layers[-1], batch).log_posterior
            terms["fused_loss"] = state_cross_entropy(log_posterior, states)
        if self.teacher:
            predicted = self.recognizer.predict_teacher(layers[-1]).float()
            errors = (predicted - self.teacher(batch["target_waveform"])).square()
            terms["teacher_loss"] = errors.mean((1, 2)) * batch["has_speech"]

        means = {name: term.mean() for name, term in terms.items()}
        weighted = [self.weights.get(name, 1.0) * mean for name, mean in means.items()]
        is_right = log_posterior.logsumexp(3).argmax(2) == phones
        accuracy = is_right.float().mean() / is_aligned.float().mean().clamp_min(1e-6)
        return means | {"accuracy": accuracy, "loss": torch.stack(weighted).sum()}


def sequence_loss(recognizer: Hybrid, log_posterior: Tensor, phones: Tensor) -> Tensor:
    """Maximum mutual information: the phone loop's log likelihood less that of the true chain.

    Only the order of the ``(B, T)`` phones counts, since forward-backward sums over their times.
    The chain leaves out the bigram, which would add a constant. Gives ``(B,)`` nats a frame.
    """
    frames = phones.shape[1]
    emission = recognizer.likelihoods(log_posterior)
    stay, advance, bigram = recognizer.transitions()
    # Phones that are too many for the frames, at 40 ms each, are left off the chain's end.
    most_phones = max(1, frames // STATES)
    position = functional.pad((phones.diff(dim=1) != 0).cumsum(1), (1, 0))
    position = position.clamp_max(most_phones - 1)
    sequence = torch.zeros_like(phones[:, :most_phones]).scatter(1, position, phones)
    chain = (sequence[..., None] * STATES + torch.arange(STATES, device=phones.device)).flatten(1)
    chain_emission = emission.flatten(2).gather(2, chain[:, None].expand(-1, frames, -1))
    chain_lengths = (position[:, -1] + 1) * STATES
    numerator, _ = ops.forward_backward(
        chain_emission, stay.flatten()[chain], advance.flatten()[chain], None, chain_lengths
    )
    denominator, _ = ops.loop_forward_backward(emission, stay, advance, bigram)
    return (denominator - numerator) / frames


def count_transitions(recognizer: Hybrid, alignments: Iterable[Alignment]) -> None:
    """Set the priors, the self-loops and the bigram from alignments in frames of 10 ms."""
    phone_count = len(recognizer.log_prior)
    frames, visits = torch.full((phone_count, STATES), 2.0), torch.ones(phone_count, 1)
    pairs = torch.full((phone_count, phone_count), 0.5)
    for alignment in alignments:
        states = frame_states(alignment)
        phones = (states // STATES).unique_consecutive()
        frames += states.bincount(minlength=frames.numel()).view_as(frames) / 2
        visits += phones.bincount(minlength=phone_count)[:, None]
        pairs.index_put_((phones[:-1], phones[1:]), torch.ones(()), accumulate=True)
    recognizer.log_prior.copy_((frames / frames.sum()).log())
    recognizer.log_stay.copy_((1 - visits / frames).clamp(0.1, 0.9).log())
    recognizer.log_bigram.copy_((pairs / pairs.sum(1, keepdim=True)).log())


def train(
    run: Run,
    network: networks.RecognizerSettings,
    fused_layers: Sequence[int],
    live: float,
    teacher: Mapping[str, Any] | None,
    teacher_weight: float,
    sequence_weight: float,
    augmentation: Augmentation,
    batch_size: int,
    frames: int,
    steps: int,
    learning_rate: float,
    weight_decay: float,
    cooldown: float,
    precision: str,
    validations: int = 10,
    backbone: Mapping[str, Any] | None = None,
    module: Mapping[str, Any] | None = None,
    datamodule: Mapping[str, Any] | None = None,
) -> None:
    """Train the part ``recognizer``, going on from the run's if it has one.

    Args:
        run: Must have alignments.
        network, backbone: See `PhoneRecognizer`.
        fused_layers: The layers of Moonshine that it reads, if any. See `FusedRecognizer`.
        live: The share of the stretches that Moonshine reads chunk by chunk, as in a call.
        teacher: The class of a `Teacher` and its arguments, or None.
        teacher_weight, sequence_weight: Of those two losses.
        augmentation: What happens to the speech.
        batch_size, frames: Stretches in a step, and 10 ms frames in each: a multiple of 4.
        steps, learning_rate, weight_decay, cooldown, precision, validations: See `Schedule`.
        module, datamodule: For ``instantiate``: `RecognizerTraining` and `SpeechDataModule`.
    """
    schedule = Schedule(steps, learning_rate, weight_decay, cooldown, precision, validations)
    if frames < 1 or frames % FRAMES_PER_LATENT:
        raise VlbrError(f"recognizer.frames must be a positive multiple of {FRAMES_PER_LATENT}")
    if not 0 <= live <= 1:
        raise VlbrError("recognizer.live goes from 0 to 1")
    if "teacher_weight" in run.chosen and not teacher:
        raise VlbrError("recognizer.teacher_weight would have no effect without a teacher")

    def sampler(*splits: str) -> Sampler:
        utterances = run.utterances(*splits) if teacher else aligned(run, *splits).items
        return Sampler(run.corpus, utterances, alignment_finder(run))

    samplers = sampler("train", "adapt"), sampler("valid")
    augmenter = Augmenter(augmentation, frames, Path(run.corpus.settings.root))
    draw, seed = partial(_draw_example, augmenter, live), run.config["seed"]
    data = construct(datamodule, SpeechDataModule, run.corpus, *samplers, draw, batch_size, seed)

    targets = _teacher_targets(teacher, samplers[0], frames) if teacher else None
    settings = asdict(network) | {"backbone": backbone, "fused_layers": list(fused_layers) or None}
    settings["teacher_width"] = targets.width if targets else 0
    recognizer = _recognizer(run, settings)
    arguments = recognizer, targets, teacher_weight, sequence_weight, schedule
    construct(module, RecognizerTraining, *arguments).fit(run, "recognizer", data)
    if isinstance(recognizer, FusedRecognizer):
        run.parts.setdefault("recognizer", pretrained.holding_part())  # for Moonshine's bytes
    networks.store(run, "recognizer", recognizer)


def _draw_example(
    augmenter: Augmenter, live: float, sampler: Sampler, augmented: bool
) -> tuple[Plan, Batch]:
    plan = augmenter(sampler.draw(augmenter.length, augmenter.spare_frames), augmented)
    return plan, {"is_live": torch.rand(()) < live * augmented}


def _teacher_targets(teacher: Mapping[str, Any], sampler: Sampler, frames: int) -> TeacherTargets:
    count = min(_TEACHER_SAMPLE, 4 * len(sampler))
    sample = torch.stack([sampler.draw(frames).waveform.flatten() for _ in range(count)])
    return TeacherTargets(plugins.build(teacher), sample)


def _recognizer(run: Run, settings: dict[str, Any]) -> PhoneRecognizer:
    """The run's recogniser, or a new one with the transitions of the aligned speech."""
    chosen = networks.chosen_under(run, "network")
    if "recognizer" in run.parts:
        chosen |= {name for name in ("backbone", "teacher_width") if settings[name]}
        chosen |= {"fused_layers"} & run.chosen
        return networks.new_or_stored(run, "recognizer", PhoneRecognizer, settings, chosen)

    recognizer: PhoneRecognizer
    if settings["fused_layers"]:
        moonshine = pretrained.moonshine_up_to(settings["fused_layers"])
        settings["pretrained_encoder"] = moonshine.options
        fused = networks.new_or_stored(run, "recognizer", FusedRecognizer, settings, chosen)
        fused.pretrained_encoder, recognizer = moonshine, fused
    else:
        del settings["fused_layers"]
        recognizer = networks.new_or_stored(run, "recognizer", PhoneRecognizer, settings, chosen)
    count_transitions(recognizer, (alignment for _, alignment in aligned(run, "train", "adapt")))
    return recognizer
