"""The stage that gives a recogniser a pretrained transformer, and trains it to use that."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT
from vlbr_torch.models.neural.fused import FusedRecognizer
from vlbr_torch.models.neural.moonshine import MoonshineEncoder
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.dataset import check_features
from vlbr_torch.training.data.module import Batch, SpeechDataModule
from vlbr_torch.training.data.spans import SpanDataset, speech_spans
from vlbr_torch.training.hmm.align.aligner import aligned, alignment_finder
from vlbr_torch.training.neural.gen2.scenes import Augmentation, Scenes
from vlbr_torch.training.neural.gen2.student import FusedStudent, state_error, stored_recognizer
from vlbr_torch.training.neural.soap import Soap
from vlbr_torch.training.neural.steps import Schedule, StepModule, built
from vlbr_torch.training.run import Run


class FusionTraining(StepModule):
    """Frame cross-entropy. Only the recogniser's additions learn."""

    def __init__(self, recognizer: FusedRecognizer, schedule: Schedule) -> None:
        super().__init__(schedule)
        self.student = FusedStudent(recognizer, learns=True)

    def optimizer(self) -> torch.optim.Optimizer:
        schedule = self.schedule
        weights = self.student.learners().parameters()
        return Soap(weights, schedule.learning_rate, schedule.weight_decay)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        heard = self.student(batch, self.global_step)
        return {"loss": state_error(heard.log_posterior, batch["states"]).mean()}


def train(
    run: Run,
    transformer: Mapping[str, Any],
    taken: Sequence[int],
    bigram_weight: float,
    insertion_cost: float,
    augmentation: Augmentation,
    live: float,
    precision: str,
    steps: int,
    learning_rate: float,
    weight_decay: float,
    cooldown: float,
    batch_size: int,
    frames: int,
    seed_offset: int,
    validations: int = 10,
    module: Mapping[str, Any] | None = None,
    datamodule: Mapping[str, Any] | None = None,
) -> None:
    """Make the run's recogniser a `FusedRecognizer`, on the speech that has been aligned.

    Args:
        run: Must have alignments, and a recogniser of the second generation.
        transformer: For ``instantiate``: gives a `MoonshineEncoder` with its weights.
        taken: See `FusedRecognizer`.
        bigram_weight, insertion_cost: See `Hybrid`. Surer posteriors need less of both.
        augmentation: What happens to the speech.
        live: The share of the stretches that the transformer hears as in a call.
        precision, steps, learning_rate, weight_decay, cooldown, validations: See `Schedule`.
        batch_size, frames: Stretches in a step, and 10 ms frames in each: a multiple of 4.
        seed_offset: Added to the seed, so that each stage draws stretches of its own.
        module, datamodule: For ``instantiate``: `FusionTraining` and `SpeechDataModule`.
    """
    schedule = Schedule(steps, learning_rate, weight_decay, precision, validations, cooldown)
    check_features(run.analyzer)
    if frames < 1 or frames % FRAMES_PER_LATENT or not 0 <= live <= 1:
        raise VlbrError(
            f"fusion: frames is a multiple of {FRAMES_PER_LATENT}, and live from 0 to 1"
        )
    plain = stored_recognizer(run, "fusion")
    if isinstance(plain, FusedRecognizer):
        raise VlbrError("fusion: the recogniser has a transformer already")
    pretrained = built(transformer, MoonshineEncoder)
    search = {"bigram_weight": bigram_weight, "insertion_cost": insertion_cost}
    fused = FusedRecognizer(pretrained.options, taken, **plain.options | search)
    fused.load_state_dict(plain.state_dict(), strict=False)
    fused.pretrained_encoder.load_state_dict(pretrained.state_dict())

    scenes = Scenes(augmentation, Path(run.corpus.settings.root))
    draw = partial(_draw, scenes, frames, live, alignment_finder(run))
    splits = aligned(run, "train", "adapt").items, aligned(run, "valid").items
    datasets = (SpanDataset(run.corpus, speech_spans(run.corpus, each)) for each in splits)
    seed = run.config["seed"] + seed_offset
    data = built(datamodule, SpeechDataModule, run.corpus, *datasets, draw, batch_size, seed)
    built(module, FusionTraining, fused, schedule).fit(run, "fusion", data)
    run.parts["recognizer"] = fused.to_part()


def _draw(
    scenes: Scenes,
    frames: int,
    live: float,
    find: Callable[[Utterance], Alignment | None],
    dataset: SpanDataset,
    augmented: bool,
) -> Batch:
    scene = scenes.draw(dataset, frames, augmented)
    example = {"heard": scene.heard, "waveform": scene.waveform, "states": scene.states(find)}
    return example | {"live": torch.rand(()) < live * augmented}
