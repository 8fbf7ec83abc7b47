"""The stages that train the second generation's codec, and that fit its entropy coder."""

import random
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.detail.entropy_model import IntegerEntropyModel
from vlbr_torch.bitstream.limits import LEARNED_MAX_LEVEL, VOICE_SIZE
from vlbr_torch.coding.rate import Rates
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Sizes
from vlbr_torch.models.neural.encoder import TransformEncoder
from vlbr_torch.models.neural.entropy import EntropyModel
from vlbr_torch.models.neural.generator import TransformGenerator
from vlbr_torch.neural_codec.origin import integer_entropy_model
from vlbr_torch.parts import Parts
from vlbr_torch.training.coder import logistic_rows, sent_messages
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.data.dataset import check_features
from vlbr_torch.training.data.module import SpeechDataModule
from vlbr_torch.training.data.spans import SpanDataset, speech_spans
from vlbr_torch.training.hmm.align.aligner import alignment_finder
from vlbr_torch.training.neural import networks
from vlbr_torch.training.neural.gen2.codec import CodecTraining
from vlbr_torch.training.neural.gen2.recipe import Recipe
from vlbr_torch.training.neural.gen2.scenes import Augmentation, Scenes
from vlbr_torch.training.neural.gen2.student import stored_recognizer
from vlbr_torch.training.neural.steps import Schedule, built
from vlbr_torch.training.run import Run


@dataclass(frozen=True)
class GeneratorSettings:
    """See `TransformGenerator`."""

    width: int
    lags: Sequence[int]
    sharpening: float
    periodicity: float
    detail_depth: int
    voice_size: int
    backbone: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not (0 < self.detail_depth <= LEARNED_MAX_LEVEL and 0 < self.voice_size <= VOICE_SIZE):
            raise VlbrError(
                f"a stream holds {LEARNED_MAX_LEVEL} codes and {VOICE_SIZE} voice values"
            )


@dataclass(frozen=True)
class EncoderSettings:
    """See `TransformEncoder`."""

    width: int
    lags: Sequence[int]
    change: int
    backbone: Mapping[str, Any] | None = None


def train(
    run: Run,
    generator: GeneratorSettings,
    encoder: EncoderSettings,
    entropy_width: int,
    recipe: Recipe,
    augmentation: Augmentation,
    transcribed: bool,
    frozen: Sequence[str],
    precision: str,
    steps: int,
    learning_rate: float,
    weight_decay: float,
    cooldown: float,
    seed_offset: int,
    validations: int = 10,
    module: Mapping[str, Any] | None = None,
    datamodule: Mapping[str, Any] | None = None,
) -> None:
    """Train ``generator``, ``encoder`` and ``entropy``, going on from the run's if it has them.

    Args:
        run: Must have a recogniser of the second generation.
        generator, encoder, entropy_width: The networks.
        recipe, augmentation: What they are trained on.
        transcribed: Whether the run's alignments tell the true phones of the speech that has text.
        frozen: Patterns for the names of weights that stay as they are, such as ``encoder.*``.
        precision, steps, learning_rate, weight_decay, cooldown, validations: See `Schedule`.
        seed_offset: Added to the seed, so that each stage draws stretches of its own.
        module, datamodule: For ``instantiate``: `CodecTraining` and `SpeechDataModule`.
    """
    schedule = Schedule(steps, learning_rate, weight_decay, precision, validations, cooldown)
    check_features(run.analyzer)
    recognizer = stored_recognizer(run, "synthesizer=transform")
    chosen = networks.chosen_under(run, "generator") | {"sharpening", "periodicity"}
    receiver = networks.network(run, "generator", TransformGenerator, asdict(generator), chosen)
    shared = {name: receiver.options[name] for name in ("detail_depth", "voice_size")}
    settings = asdict(encoder) | shared | {"asr_width": recognizer.trunk.width}
    chosen = networks.chosen_under(run, "encoder")
    sender = networks.network(run, "encoder", TransformEncoder, settings, chosen)
    chosen = {"width"} if "entropy_width" in run.chosen else set()
    entropy = networks.network(
        run, "entropy", EntropyModel, shared | {"width": entropy_width}, chosen
    )
    sizes = Sizes(generation=2, **shared)

    scenes = Scenes(augmentation, Path(run.corpus.settings.root))
    draw = partial(recipe.draw, scenes, sizes, alignment_finder(run) if transcribed else None)
    splits = run.utterances("train", "adapt"), run.utterances("valid")
    datasets = (SpanDataset(run.corpus, speech_spans(run.corpus, each)) for each in splits)
    seed = run.config["seed"] + seed_offset
    data = built(datamodule, SpeechDataModule, run.corpus, *datasets, draw, recipe.batch_size, seed)

    given = recognizer, sender, receiver, entropy, recipe, run.folder / "samples", schedule
    training = built(module, CodecTraining, *given)
    networks.freeze(training, frozen)
    training.fit(run, "generator", data)
    trained = {"generator": receiver, "encoder": sender, "entropy": entropy}
    trained |= {"recognizer": recognizer} if recipe.weights.recognizer else {}
    run.parts |= {name: each.to_part() for name, each in trained.items()}
    run.parts["sizes"] = sizes.to_part()
    if "coder" in run.parts:  # it rounds the codes, so it must follow the generator's gains
        coder = Parts(run.parts)["coder"]
        run.parts["coder"] = coder.with_entropy_model(_in_integers(run)).to_part()


@Traits(trainer=False)
def fit_coder(run: Run, bitrate: int, live_bitrate: int, hours: float, live_depth: int) -> None:
    """Add the parts ``coder`` and ``rates``, with the entropy model in integers.

    Args:
        run: Must have what `train` makes.
        bitrate, live_bitrate: The model's defaults; see `Rates`.
        hours: At most this much of the training speech is coded, taken at random.
        live_depth: That of most live packets.
    """
    if "entropy" not in run.parts:
        raise VlbrError("coder=learned needs synthesizer=transform as an earlier stage")
    model = _in_integers(run)
    lots = random.Random(run.config["seed"])
    messages = list(sent_messages(run, hours, partial(lots.randint, 1, model.max_level)))
    plain = Coder.fit(replace(each, detail=()) for each in messages)
    coder = plain.with_learned_detail(model, logistic_rows(), messages, live_depth)
    run.parts |= {"coder": coder.to_part(), "rates": Rates(bitrate, live_bitrate).to_part()}


def _in_integers(run: Run) -> IntegerEntropyModel:
    parts = Parts(run.parts)
    return integer_entropy_model(parts["entropy"], parts["generator"])
