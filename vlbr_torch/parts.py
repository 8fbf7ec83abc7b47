"""Bringing a stored model's parts to life. Only the modules that a model needs are imported."""

import importlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch

from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.coding.sender import Sender
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Encoder, Recognizer, Synthesizer
from vlbr_torch.io.storage import Part, fingerprint
from vlbr_torch.message import Sizes
from vlbr_torch.ops.modes import outside_inference_mode

#: The parts that can synthesise, the preferred first.
SYNTHESIZERS = ("custom", "generator", "hsmm", "hmm")

#: The class of each kind of part. A released kind keeps its meaning; a new design takes a new one.
_KINDS = {
    "analyzer": "audio.analysis.Analyzer",
    "coder": "bitstream.coder.Coder",
    "coder-2": "bitstream.coder.Coder",
    "custom": "models.custom.Custom",
    "encoder": "models.first_generation.encoder.NeuralEncoder",
    "encoder-2": "models.neural.encoder.TransformEncoder",
    "fused-2": "models.neural.fused.FusedRecognizer",
    "generator": "models.first_generation.generator.NeuralGenerator",
    "generator-2": "models.neural.generator.TransformGenerator",
    "gmm": "models.hmm.gmm.recognizer.GmmRecognizer",
    "hmm": "models.hmm.gmm.synthesizer.HmmSynthesizer",
    "hsmm": "models.hmm.hsmm.voice.HsmmVoice",
    "hybrid": "models.first_generation.recognizer.HybridRecognizer",
    "hybrid-2": "models.neural.recognizer.PhoneRecognizer",
    "rates": "coding.rate.Rates",
    "sizes": "message.Sizes",
    "syllables": "prosody.labels.SyllableCodebook",
}
#: What a part of each name must be. The others are of the kind that has their name.
_ROLES: dict[str, type] = {
    "coder": Coder,
    "recognizer": Recognizer,
    "custom_recognizer": Recognizer,
    "encoder": Encoder,
    **dict.fromkeys(SYNTHESIZERS, Synthesizer),
}


class Parts:
    """``parts[name]`` is the object that a stored part stands for, made once and on ``device``."""

    def __init__(self, stored: Mapping[str, Part], device: torch.device | str = "cpu") -> None:
        self.stored, self.device = stored, torch.device(device)
        self._made: dict[str, Any] = {}

    @outside_inference_mode
    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            made = self._make(name)
            self._made[name] = made.to(self.device) if isinstance(made, torch.nn.Module) else made
        return self._made[name]

    @property
    def sizes(self) -> Sizes:
        """The model's sizes. One that stores none is of the first generation."""
        return self["sizes"] if "sizes" in self.stored else Sizes()

    @property
    def recognizer(self) -> Recognizer:
        """What finds the phones. Beside a user's, the hybrid stays for the encoder to read."""
        return self["custom_recognizer" if "custom_recognizer" in self.stored else "recognizer"]

    @cached_property
    def fingerprint(self) -> bytes:
        """A hash of the generator, which gives a message's codes their meaning."""
        generator = {name: part for name, part in self.stored.items() if name == "generator"}
        return bytes.fromhex(fingerprint(generator))

    @property
    def needs_text(self) -> bool:
        """Whether the generator is given stress and accent, which only a text can tell."""
        return "generator" in self.stored and bool(self.stored["generator"].config.get("from_text"))

    def synthesizer_name(self, wanted: str | None) -> str:
        """The part to synthesise with: ``wanted``, or the best that the model has."""
        present = [name for name in SYNTHESIZERS if name in self.stored]
        if not present:
            raise VlbrError("not a whole codec: it has no synthesiser")
        if wanted not in (None, *present):
            raise VlbrError(f"has no synthesiser {wanted!r}; choose {' or '.join(present)}")
        return wanted or present[0]

    def sender(self, recognizer: Recognizer | None = None) -> Sender:
        """The sending end of the model, with its own recogniser unless another is given."""
        encoder = Encoder()
        if "generator" in self.stored:
            encoder = self["encoder"].connect(self["recognizer"], self["generator"], self.sizes)
        return Sender(
            self["features"],
            self.recognizer if recognizer is None else recognizer,
            encoder,
            self["syllables"] if "syllables" in self.stored else None,
            self.sizes,
            self.device,
            self["generator"] if "generator" in self.stored else None,
        )

    def _make(self, name: str) -> Any:
        if name not in self.stored:
            raise VlbrError(f"not a whole codec: it has no {name}")
        kind = str(self.stored[name].config.get("kind"))
        if kind not in _KINDS:
            raise VlbrError(f"its {name} is of the kind {kind!r}, which needs a newer vlbr-torch")
        module, _, stored = f"vlbr_torch.{_KINDS[kind]}".rpartition(".")
        try:
            made = getattr(importlib.import_module(module), stored).from_part(self.stored[name])
        except VlbrError:
            raise
        except (TypeError, ValueError, KeyError) as error:
            raise VlbrError(f"the settings of its {name} are damaged") from error
        fitting = kind == {"features": "analyzer"}.get(name, name)
        if not (isinstance(made, _ROLES[name]) if name in _ROLES else fitting):
            raise VlbrError(f"its {name} cannot be a {type(made).__name__}")
        return made
