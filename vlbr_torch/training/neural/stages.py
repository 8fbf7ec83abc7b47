"""The stages that train, personalise and compact the generator and its companions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import default_collate

from vlbr_torch.audio.bands import FEATURE_HOP, to_bands
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.message import Sizes
from vlbr_torch.models.first_generation.encoder import NeuralEncoder
from vlbr_torch.models.first_generation.generator import NeuralGenerator
from vlbr_torch.models.first_generation.recognizer import HybridRecognizer
from vlbr_torch.models.neural.conditions import quantize_level
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.models.neural.speaker import frame_levels, pool_voice, speech_share
from vlbr_torch.neural_codec.module import NeuralCodec
from vlbr_torch.parts import Parts
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.prosody.pitch.knots import knot_contour
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.dataset import SpeechDataset
from vlbr_torch.training.data.module import SpeechDataModule
from vlbr_torch.training.hmm.align.aligner import alignment_finder
from vlbr_torch.training.neural import contexts, networks
from vlbr_torch.training.neural.generator import GeneratorTraining
from vlbr_torch.training.neural.recipe import Recipe
from vlbr_torch.training.neural.steps import Schedule, built
from vlbr_torch.training.run import Run


def train(
    run: Run,
    generator: networks.GeneratorSettings,
    encoder: networks.EncoderSettings,
    recipe: Recipe,
    transcribed: bool,
    frozen: Sequence[str],
    precision: str,
    steps: int,
    learning_rate: float,
    weight_decay: float,
    validations: int = 10,
    context: Mapping[str, Any] | None = None,
    module: Mapping[str, Any] | None = None,
    datamodule: Mapping[str, Any] | None = None,
) -> None:
    """Train the parts ``generator`` and ``encoder``, going on from the run's if it has them.

    Args:
        run: Must have a hybrid recogniser.
        generator, encoder, recipe: The networks, and what they are trained on.
        transcribed: Whether the run's alignments tell the true phones of the speech that has text.
        frozen: Patterns for the names of weights that stay as they are, such as ``encoder.*``.
        precision, steps, learning_rate, weight_decay, validations: See `Schedule`.
        context: A set of ``conf/context``. Without one, the model's labels stay as they are.
        module, datamodule: For ``instantiate``: `GeneratorTraining` and `SpeechDataModule`.
    """
    schedule = Schedule(steps, learning_rate, weight_decay, precision, validations)
    if run.parts.get("recognizer", Part({}, {})).config.get("kind") != HybridRecognizer.kind:
        raise VlbrError(
            "synthesizer=generator needs recognizer=hybrid as an earlier stage; "
            "a model of the second generation takes synthesizer=transform"
        )
    recognizer = HybridRecognizer.from_part(run.parts["recognizer"])
    sender, receiver, sizes = _networks(run, recognizer, encoder, generator)
    if len(recipe.depths) > sizes.detail_depth + 1:
        raise VlbrError(f"recipe.depths goes beyond the detail_depth of {sizes.detail_depth}")

    find = alignment_finder(run) if transcribed else None
    splits = [
        [each for each in run.utterances(*names) if not (find and each.text) or find(each)]
        for names in (("train", "adapt"), ("valid",))
    ]
    if sender.options["personal"] and splits[0]:
        _set_usual_voice(recognizer, sender, receiver, SpeechDataset(run.corpus, splits[0]))
    labels = _labels(run, context, [*splits[0], *splits[1]], find, recognizer, sender, receiver)
    datasets = (SpeechDataset(run.corpus, each, find, labels) for each in splits)
    draw, seed = partial(recipe.draw, sizes, receiver.options["from_text"]), run.config["seed"]
    data = built(datamodule, SpeechDataModule, run.corpus, *datasets, draw, recipe.batch_size, seed)

    given = recognizer, sender, receiver, recipe, run.folder / "samples", schedule
    training = built(module, GeneratorTraining, *given)
    networks.freeze(training, frozen)
    training.fit(run, "generator", data)
    run.parts |= {"generator": receiver.to_part(), "encoder": sender.to_part()}
    if sizes != Sizes():
        run.parts["sizes"] = sizes.to_part()


def _networks(
    run: Run,
    recognizer: HybridRecognizer,
    encoder: networks.EncoderSettings,
    generator: networks.GeneratorSettings,
) -> tuple[NeuralEncoder, NeuralGenerator, Sizes]:
    chosen = networks.chosen_under(run, "generator") | {"sharpening", "periodicity"}
    receiver = networks.network(run, "generator", NeuralGenerator, asdict(generator), chosen)
    shared = {name: receiver.options[name] for name in ("detail_depth", "voice_size")}
    settings = asdict(encoder) | shared | {"asr_width": recognizer.stack.width}
    chosen = networks.chosen_under(run, "encoder") | {"personal"}
    sender = networks.network(run, "encoder", NeuralEncoder, settings, chosen)
    sizes = replace(Parts(run.parts).sizes, **shared)
    return sender, receiver, sizes


def _labels(
    run: Run,
    context: Mapping[str, Any] | None,
    utterances: Sequence[Utterance],
    find: Callable[[Utterance], Alignment | None] | None,
    recognizer: HybridRecognizer,
    encoder: NeuralEncoder,
    generator: NeuralGenerator,
) -> dict[Utterance, Tensor]:
    """Make the model send the labels of ``context``, and give those of the utterances."""
    kept = "text" if generator.options["from_text"] else "signal" * ("syllables" in run.parts)
    source = contexts.labels_of(context) if context else kept
    generator.options["from_text"] = source == "text"
    if source == "signal":
        shared = {name: generator.options[name] for name in ("detail_depth", "voice_size")}
        model = NeuralCodec(recognizer, encoder, generator, None, Sizes(**shared), run.analyzer)
        return contexts.signal_labels(run, utterances, find, model)
    run.parts.pop("syllables", None)
    if source == "text":
        return {
            each: contexts.text_labels(each, find(each) if find else None) for each in utterances
        }
    return {}


@torch.no_grad()
def _set_usual_voice(
    recognizer: HybridRecognizer,
    encoder: NeuralEncoder,
    generator: NeuralGenerator,
    dataset: SpeechDataset,
) -> None:
    """Make the speaker's average voice the one that the generator takes when none is sent."""
    stretches = default_collate([dataset.draw(512) for _ in range(32)])
    bands = to_bands(stretches.mcep)
    path = recognizer.search(recognizer(bands)[0])
    phones = functional.one_hot(path // STATES, len(PHONES)).float()
    traits = encoder.traits(
        bands, knot_contour(stretches.f0, FEATURE_HOP, Sizes.pitch_resolutions[1]), phones
    )
    level, voice = pool_voice(
        traits.flatten(0, 1), frame_levels(bands).flatten(), speech_share(phones).flatten()
    )
    generator.usual_level.copy_(quantize_level(level))
    generator.usual_voice.copy_(voice)


@Traits(recordings=False, trainer=False)
def compact(run: Run) -> None:
    """A stage that rounds the three networks' large matrices to 6 bits, for a smaller model."""
    for name in ("recognizer", "encoder", "generator"):
        part = run.parts[name] = Parts(run.parts)[name].to_part()
        for key, value in list(part.tensors.items()):
            if value.dtype == torch.int8 and value.shape[1] % 4 == 0 and ".blocks." in key:
                *first, last = ((value * (31 / 127)).round() + 32).to(torch.uint8).chunk(4, 1)
                packed = [low | last >> 2 * index << 6 for index, low in enumerate(first)]
                part.tensors[key] = torch.cat(packed, 1)
                part.tensors[f"{key}.scale"] *= 127 / 31
