"""The stage that trains the encoder, the generator and the entropy model. `codec` has its step."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Sizes
from vlbr_torch.models.neural.encoder import TransformEncoder
from vlbr_torch.models.neural.entropy import EntropyModel
from vlbr_torch.models.neural.fused import FusedRecognizer
from vlbr_torch.models.neural.generator import TransformGenerator
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.neural_codec.module import NeuralCodec
from vlbr_torch.neural_codec.origin import integer_entropy_model
from vlbr_torch.parts import Parts
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.config.tree import suggest
from vlbr_torch.training.data.augment import Augmentation, Augmenter
from vlbr_torch.training.data.batch import Batch, Plan
from vlbr_torch.training.data.module import SpeechDataModule
from vlbr_torch.training.data.sampler import Sampler, check_features
from vlbr_torch.training.hmm.align.aligner import alignment_finder
from vlbr_torch.training.neural import contexts, networks
from vlbr_torch.training.neural.codec import OWN_CURVES, CodecTraining
from vlbr_torch.training.neural.module import Schedule, construct
from vlbr_torch.training.neural.perceptual import DistillationLoss, RecognizerLoss
from vlbr_torch.training.neural.recipe import LossSettings, Recipe
from vlbr_torch.training.run import Run

log = logging.getLogger(__name__)

Losses = Mapping[str, LossSettings | None]


def check_losses(run: Run, recipe: Recipe, losses: Losses, **_: Any) -> None:
    """Refuse a loss that could have no curve, and a weight that would have no effect."""
    for name in set(losses) & set(OWN_CURVES):
        raise VlbrError(f"losses.{name}: another curve has this name; choose another")
    if not any(loss and loss.weight and not loss.start for loss in losses.values()):
        raise VlbrError("losses: at least one must have a weight from the first step on")
    chosen = {key.partition(".")[2] for key in run.config.get("chosen", ())}
    for name, weight in recipe.weights.items():
        loss, key = losses.get(name), f"recipe.weights.{name}"
        if key not in chosen or (loss and loss.weight == weight):
            continue
        if loss:
            raise VlbrError(f"{key} and losses.{name}.weight differ; give only one")
        raise VlbrError(f"{key}: there is no such loss; {suggest(name, losses)}")


@Traits(check=check_losses)
def train(
    run: Run,
    generator: networks.GeneratorSettings,
    encoder: networks.EncoderSettings,
    entropy_width: int,
    recipe: Recipe,
    losses: Losses,
    augmentation: Augmentation,
    transcribed: bool,
    frozen: Sequence[str],
    steps: int,
    learning_rate: float,
    weight_decay: float,
    cooldown: float,
    precision: str,
    validations: int = 10,
    context: Mapping[str, Any] | None = None,
    module: Mapping[str, Any] | None = None,
    datamodule: Mapping[str, Any] | None = None,
) -> None:
    """Train ``generator``, ``encoder`` and ``entropy``, going on from the run's if it has them.

    Args:
        run: Must have a recogniser.
        generator, encoder, entropy_width: The networks.
        recipe, losses: The objective. A loss that is None, or has the weight 0, is left out.
        augmentation: What happens to the speech.
        transcribed: Whether the run's alignments tell the true phones of the speech that has text.
        frozen: Patterns for the names of weights that stay as they are, such as ``encoder.*``.
        steps, learning_rate, weight_decay, cooldown, precision, validations: See `Schedule`.
        context: A set of ``conf/context``. Without one, the model's labels stay as they are.
        module, datamodule: For ``instantiate``: `CodecTraining` and `SpeechDataModule`.
    """
    schedule = Schedule(steps, learning_rate, weight_decay, cooldown, precision, validations)
    check_features(run.analyzer)
    if (augmentation.word_alone or augmentation.shuffled) and not transcribed:
        raise VlbrError(
            "augmentation.word_alone and shuffled need alignments, and synthesizer.transcribed=true"
        )
    model = _model(run, generator, encoder, entropy_width)

    find_alignment = alignment_finder(run) if transcribed else None
    splits = run.utterances("train", "adapt"), run.utterances("valid")
    labels = contexts.prepare_labels(run, model, context, [*splits[0], *splits[1]], find_alignment)
    samplers = [Sampler(run.corpus, split, find_alignment, labels) for split in splits]
    augmenter = Augmenter(augmentation, recipe.frames, Path(run.corpus.settings.root))
    from_text = model.generator.options["from_text"]
    draw = partial(_draw_example, augmenter, recipe, model.sizes, from_text)
    seed = run.config["seed"] + 1  # other stretches than the recogniser has learned from
    arguments = run.corpus, *samplers, draw, recipe.batch_size, seed
    data = construct(datamodule, SpeechDataModule, *arguments)

    weighted = {name: loss for name, loss in losses.items() if loss and loss.weight}
    samples = run.folder / "samples"
    training = construct(module, CodecTraining, model, weighted, recipe, schedule, samples)
    _check_criteria(training, transcribed)
    networks.freeze(model, frozen)
    training.fit(run, "generator", data)
    _store(run, model)


def _model(
    run: Run,
    generator_settings: networks.GeneratorSettings,
    encoder_settings: networks.EncoderSettings,
    entropy_width: int,
) -> NeuralCodec:
    """The run's recogniser, with its other networks or new ones."""
    recognizer = networks.stored(run, "recognizer", PhoneRecognizer)

    settings, chosen = asdict(generator_settings), networks.chosen_under(run, "generator")
    generator = networks.new_or_stored(run, "generator", TransformGenerator, settings, chosen)
    shared = {name: generator.options[name] for name in ("detail_depth", "voice_size")}

    settings = asdict(encoder_settings) | shared | {"asr_width": recognizer.trunk.width}
    chosen = networks.chosen_under(run, "encoder")
    encoder = networks.new_or_stored(run, "encoder", TransformEncoder, settings, chosen)

    settings = shared | {"width": entropy_width}
    chosen = {"width"} if "entropy_width" in run.chosen else set()
    entropy = networks.new_or_stored(run, "entropy", EntropyModel, settings, chosen)

    sizes = Sizes(generation=2, phone_set=run.phone_set, **shared)
    return NeuralCodec(recognizer, encoder, generator, entropy, sizes, run.analyzer).eval()


def _check_criteria(training: CodecTraining, transcribed: bool) -> None:
    """Name a loss that this recogniser, or this speech, cannot serve."""
    recognizer = training.model.recognizer
    for name, criterion in zip(training.loss_settings, training.criteria, strict=True):
        if isinstance(criterion, DistillationLoss) and not recognizer.options["teacher_width"]:
            log.info("losses.%s is 0, since the recogniser had no teacher", name)
        is_fusing = isinstance(criterion, RecognizerLoss) and isinstance(
            recognizer, FusedRecognizer
        )
        if is_fusing and not transcribed:
            raise VlbrError(f"losses.{name} needs alignments, and synthesizer.transcribed=true")


def _draw_example(
    augmenter: Augmenter,
    recipe: Recipe,
    sizes: Sizes,
    from_text: bool,
    sampler: Sampler,
    augmented: bool,
) -> tuple[Plan, Batch]:
    plan = augmenter(sampler.draw(augmenter.length, augmenter.spare_frames), augmented)
    transmission = recipe.draw_transmission(sizes, augmented)
    if transmission.is_live and not from_text:  # packets hold no syllable labels
        plan = plan._replace(stretch=plan.stretch._replace(labels=0 * plan.stretch.labels))
    return plan, transmission._asdict()


def _store(run: Run, model: NeuralCodec) -> None:
    """Put the networks into the run's model. A coder that it has keeps its tables."""
    assert model.entropy
    for name in ("recognizer", "encoder", "generator", "entropy"):
        networks.store(run, name, getattr(model, name))
    run.parts["sizes"] = model.sizes.to_part()
    if "coder" in run.parts:
        entropy_model = integer_entropy_model(model.entropy, model.generator)
        run.parts["coder"] = Parts(run.parts)["coder"].with_entropy_model(entropy_model).to_part()
