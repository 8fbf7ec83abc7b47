"""A codec with small untrained networks, for tests of everything but sound quality."""

import torch

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.coding.rate import Rates
from vlbr_torch.message import Sizes
from vlbr_torch.models.first_generation.encoder import NeuralEncoder
from vlbr_torch.models.first_generation.generator import NeuralGenerator
from vlbr_torch.models.first_generation.recognizer import HybridRecognizer
from vlbr_torch.models.neural.encoder import TransformEncoder
from vlbr_torch.models.neural.entropy import EntropyModel
from vlbr_torch.models.neural.fused import FusedRecognizer
from vlbr_torch.models.neural.generator import TransformGenerator
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.neural_codec.origin import integer_entropy_model
from vlbr_torch.parts import Parts
from vlbr_torch.training.coder import every_pitch_sender, sent_choices
from vlbr_torch.training.neural.coder import logistic_prior

FIRST = Sizes()


def tiny_networks(seed=0, sizes=FIRST, backbone=None):
    """A recogniser, an encoder and a generator, with as much look-ahead as the shipped ones."""
    shared = backbone, sizes.detail_depth, sizes.voice_size
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        recognizer = HybridRecognizer(16, [0, 0, 0, 0, 0, 2], 0.5, 1.0, 0.0, backbone)
        encoder = NeuralEncoder(recognizer.stack.width, 16, [1, 0], False, *shared)
        generator = NeuralGenerator(16, [0, 0, 0, 1], 16, [1], 0.1, 1.5, *shared)
        torch.nn.init.normal_(recognizer.head.weight)
        for layer in (generator.head, generator.labels, generator.colour):
            torch.nn.init.normal_(layer.weight, std=0.1)
    return recognizer, encoder, generator


def tiny_parts(speech, seed=0, sizes=FIRST, backbone=None):
    """The parts of a whole model, with a coder fitted to ``speech``."""
    recognizer, encoder, generator = tiny_networks(seed, sizes, backbone)
    parts = {
        "features": Analyzer(160, 39, "adaptive", 21).to_part(),
        "recognizer": recognizer.to_part(),
        "encoder": encoder.to_part(),
        "generator": generator.to_part(),
        "rates": Rates(400, 485).to_part(),
        "sizes": sizes.to_part(),
    }
    choices = sent_choices(every_pitch_sender(Parts(parts)), speech)
    return parts | {"coder": Coder.fit(choices).to_part()}


SECOND = Sizes(generation=2, detail_depth=12)


def second_networks(seed=0, backbone=None):
    """The same for the second generation, and its entropy model."""
    shared = SECOND.detail_depth, SECOND.voice_size
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        recognizer = PhoneRecognizer(16, [1, 2], 0.5, 1.0, 0.0, 0, backbone)
        encoder = TransformEncoder(
            recognizer.trunk.width, 16, [1, 2], 2200, *shared, False, backbone
        )
        generator = TransformGenerator(16, [1, 4], 0.1, 1.5, *shared, backbone)
        entropy = EntropyModel(16, *shared)
        torch.nn.init.normal_(recognizer.head.weight)
        for values in (encoder.head.weight, generator.head.weight, entropy.output.weight):
            torch.nn.init.normal_(values, std=0.1)
        torch.nn.init.normal_(generator.quantizer.log_gains, std=0.05)
    return recognizer, encoder, generator, entropy


def second_parts(speech, seed=0, backbone=None):
    """The parts of a whole model of the second generation."""
    recognizer, encoder, generator, entropy = second_networks(seed, backbone)
    parts = {
        "features": Analyzer(160, 39, "adaptive", 21).to_part(),
        "recognizer": recognizer.to_part(),
        "encoder": encoder.to_part(),
        "generator": generator.to_part(),
        "entropy": entropy.to_part(),
        "rates": Rates(400, 485).to_part(),
        "sizes": SECOND.to_part(),
    }
    choices = sent_choices(every_pitch_sender(Parts(parts)), speech, rate_level=0)
    plain = Coder.fit(choices)
    model = integer_entropy_model(entropy, generator)
    return parts | {"coder": plain.with_learned_detail(model, logistic_prior(), [], 6).to_part()}


def fused(recognizer, seed=0):
    """The recogniser with a small transformer, whose correction counts."""
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        made = FusedRecognizer({"layers": 2, "width": 20, "heads": 2}, [1, 2], **recognizer.options)
        made.load_state_dict(recognizer.state_dict(), strict=False)
        torch.nn.init.normal_(made.correction.weight, std=0.2)
    return made
