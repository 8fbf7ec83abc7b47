"""Training the recogniser on aligned states where there is text, and on a teacher's features."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.dataset import UNKNOWN, check_features
from vlbr_torch.training.data.module import Batch, SpeechDataModule
from vlbr_torch.training.data.spans import Span, SpanDataset, speech_spans
from vlbr_torch.training.hmm.align.aligner import aligned, alignment_finder
from vlbr_torch.training.neural import networks
from vlbr_torch.training.neural.gen2.scenes import Augmentation, Scenes
from vlbr_torch.training.neural.gen2.student import state_error
from vlbr_torch.training.neural.gen2.teacher import TeacherFeatures
from vlbr_torch.training.neural.recognizer import count_transitions
from vlbr_torch.training.neural.soap import Soap
from vlbr_torch.training.neural.steps import Schedule, StepModule, built
from vlbr_torch.training.run import Run


@dataclass(frozen=True)
class NetworkSettings:
    """See `PhoneRecognizer`."""

    width: int
    lags: Sequence[int]
    prior_weight: float
    bigram_weight: float
    insertion_cost: float


class Lessons:
    """Draws what the recogniser hears, and what it should say of that.

    Args:
        scenes: Makes the speech.
        frames: 10 ms frames in a stretch.
        find: Gives an utterance's alignment, if it has one.
        teacher: Has the features of the spans ``taught``.
    """

    def __init__(
        self,
        scenes: Scenes,
        frames: int,
        find: Callable[[Utterance], Alignment | None],
        teacher: TeacherFeatures | None,
        taught: Sequence[Span],
    ) -> None:
        self.scenes, self.frames, self.find, self.teacher = scenes, frames, find, teacher
        self.taught = {span.key for span in taught}
        nothing = torch.zeros(0), torch.zeros(0)
        self.mean, self.deviation = teacher.moments(taught) if teacher else nothing

    def draw(self, dataset: SpanDataset, augmented: bool) -> Batch:
        """``bands (T, 40)``, ``states (T,)``, and ``teacher (T / 4, size)`` if ``taught``."""
        scene = self.scenes.draw(dataset, self.frames, augmented)
        span, frames, bands, *_ = scene
        features, taught = torch.zeros(self.frames // FRAMES_PER_LATENT, len(self.mean)), False
        if self.teacher and span and span.key in self.taught:
            pairs = self.teacher.read(span, frames[::2]).unflatten(0, (len(features), -1))
            features, taught = (pairs.mean(1) - self.mean) / self.deviation, True
        example = {"bands": bands, "states": scene.states(self.find), "teacher": features}
        return example | {"taught": torch.tensor(taught)}


class RecognizerTraining(StepModule):
    """Frame cross-entropy, plus ``teacher_weight`` times the squared error of the imitation."""

    def __init__(
        self, recognizer: PhoneRecognizer, teacher_weight: float, schedule: Schedule
    ) -> None:
        super().__init__(schedule)
        self.recognizer, self.teacher_weight = recognizer, teacher_weight

    def optimizer(self) -> torch.optim.Optimizer:
        return Soap(self.parameters(), self.schedule.learning_rate, self.schedule.weight_decay)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        log_posterior, layers = self.recognizer(batch["bands"])
        states = batch["states"].unflatten(1, (-1, 2))  # both 10 ms frames of each output frame
        known = states != UNKNOWN
        # Means over the whole batch, so that the ranks' gradients add up to one rank's.
        loss = state_error(log_posterior, batch["states"]).mean()
        right = log_posterior.logsumexp(3).argmax(2, keepdim=True) == states // STATES
        share = known.float().mean().clamp_min(1e-6)
        figures = {"frame_loss": loss / share, "accuracy": right.float().mean() / share}
        if self.recognizer.options["teacher_width"]:
            imitated, taught = (
                self.recognizer.predict_teacher(layers[-1]).float(),
                batch["taught"].float(),
            )
            errors = functional.mse_loss(imitated, batch["teacher"], reduction="none").mean((1, 2))
            error = (errors * taught).mean()
            figures["teacher_loss"] = error / taught.mean().clamp_min(1e-6)
            loss = loss + self.teacher_weight * error
        return figures | {"loss": loss}


def train(
    run: Run,
    network: NetworkSettings,
    augmentation: Augmentation,
    precision: str,
    steps: int,
    learning_rate: float,
    weight_decay: float,
    cooldown: float,
    batch_size: int,
    frames: int,
    teacher: Mapping[str, Any] | None,
    teacher_weight: float,
    untaught: Sequence[str] = (),
    validations: int = 10,
    backbone: Mapping[str, Any] | None = None,
    module: Mapping[str, Any] | None = None,
    datamodule: Mapping[str, Any] | None = None,
) -> None:
    """A stage that trains the part ``recognizer``, going on from the run's if it has one.

    Args:
        run: Must have alignments.
        network, backbone: See `PhoneRecognizer`.
        augmentation: What happens to the speech.
        precision, steps, learning_rate, weight_decay, cooldown, validations: See `Schedule`.
        batch_size, frames: Stretches in a step, and 10 ms frames in each: a multiple of 4.
        teacher: The class of a `Teacher` and its arguments, or None.
        teacher_weight: See `RecognizerTraining`.
        untaught: Paths of corpora that the teacher does not hear, to save time.
        module, datamodule: For ``instantiate``: `RecognizerTraining` and `SpeechDataModule`.
    """
    schedule = Schedule(steps, learning_rate, weight_decay, precision, validations, cooldown)
    check_features(run.analyzer)
    if frames < FRAMES_PER_LATENT or frames % FRAMES_PER_LATENT:
        raise VlbrError(
            f"the recogniser's frames must be a positive multiple of {FRAMES_PER_LATENT}"
        )
    if unknown := set(untaught) - {each.path for each in run.corpus.settings.sources}:
        raise VlbrError(f"untaught: {min(unknown)} is not among data.corpora")
    scenes, find = Scenes(augmentation, Path(run.corpus.settings.root)), alignment_finder(run)

    def is_taught(utterance: Utterance) -> bool:
        return bool(teacher) and run.corpus.source(utterance).path not in untaught

    labelled = set(aligned(run, "train", "adapt", "valid").items)
    splits = [
        speech_spans(run.corpus, [each for each in own if each in labelled or is_taught(each)])
        for own in (run.utterances("train", "adapt"), run.utterances("valid"))
    ]
    features, taught = None, [span for own in splits for span in own if is_taught(span.utterance)]
    if teacher and taught:
        features = TeacherFeatures(run.corpus.cache, teacher)
        features.prepare(taught)
    lessons = Lessons(scenes, frames, find, features, taught)

    settings = asdict(network) | {"teacher_width": len(lessons.mean), "backbone": backbone}
    chosen = networks.chosen_under(run, "network") | ({"backbone"} if backbone else set())
    chosen |= {"teacher_width"}
    recognizer = networks.network(run, "recognizer", PhoneRecognizer, settings, chosen)
    if "recognizer" not in run.parts:
        count_transitions(recognizer, (each for _, each in aligned(run, "train", "adapt")))
    datasets, seed = (SpanDataset(run.corpus, each) for each in splits), run.config["seed"]
    data = built(
        datamodule, SpeechDataModule, run.corpus, *datasets, lessons.draw, batch_size, seed
    )
    training = built(module, RecognizerTraining, recognizer, teacher_weight, schedule)
    training.fit(run, "recognizer", data)
    run.parts["recognizer"] = recognizer.to_part()
