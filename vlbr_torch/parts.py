"""Bringing a stored model's parts to life. Only the modules that a model needs are imported."""

import hashlib
import importlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import nn

from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.coding.hmm_analysis import HmmAnalyzer
from vlbr_torch.coding.sender import Sender
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Recognizer, Synthesizer
from vlbr_torch.io.storage import Part
from vlbr_torch.message import Sizes
from vlbr_torch.ops.devices import has_float64
from vlbr_torch.ops.modes import outside_inference_mode
from vlbr_torch.phonetics.phones import PhoneSet

TRAINED = (
    "its weights have been changed, so its streams would not decode elsewhere; "
    "`NeuralCodec.save` gives it an identity of its own"
)
#: The networks whose training changes what a stream means.
_WATCHED = ("generator", "entropy")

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
    "entropy": "models.neural.entropy.EntropyModel",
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
    **dict.fromkeys(SYNTHESIZERS, Synthesizer),
}


class Parts:
    """``parts[name]`` is the object that a stored part stands for, made once and on ``device``."""

    def __init__(self, stored: Mapping[str, Part], device: torch.device | str = "cpu") -> None:
        self.stored, self.device = stored, torch.device(device)
        self._made: dict[str, Any] = {}
        self._checksums: dict[str, tuple[str, list[int]]] = {}

    @outside_inference_mode
    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            made = self._make(name)
            if name in _WATCHED:
                self._checksums[name] = _checksum(made)
            self._made[name] = made.to(self.device) if isinstance(made, nn.Module) else made
        return self._made[name]

    def get(self, name: str) -> Any:
        """``parts[name]``, or None if the model has no such part."""
        return self[name] if name in self.stored else None

    def differs(self, name: str, network: nn.Module) -> bool:
        """Whether this generator or entropy model is other than the stored one."""
        return self.get(name) is None or _checksum(network) != self._checksums[name]

    @property
    def are_trained(self) -> bool:
        """Whether the generator or the entropy model that was made here has been changed since."""
        return any(self.differs(name, self._made[name]) for name in self._checksums)

    @cached_property
    def phone_set(self) -> PhoneSet:
        """The model's phones. One that stores none has English's."""
        return PhoneSet.of_model(self.stored)

    @cached_property
    def sizes(self) -> Sizes:
        """The model's sizes. One that stores none is of the first generation."""
        return replace(self.get("sizes") or Sizes(), phone_set=self.phone_set)

    @property
    def recognizer(self) -> Recognizer:
        """What finds the phones. Beside a user's, the hybrid stays for the encoder to read."""
        return self["custom_recognizer" if "custom_recognizer" in self.stored else "recognizer"]

    @cached_property
    def fingerprint(self) -> bytes:
        """A hash of the stored generator's weights, which give a message's codes their meaning."""
        sums = self._checksums["generator"][1] if self.get("generator") else []
        return hashlib.sha256(str(sorted(sums)).encode()).digest()

    @property
    def needs_text(self) -> bool:
        """Whether the generator is given stress and accent, which only a text can tell."""
        return "generator" in self.stored and bool(self.stored["generator"].config.get("from_text"))

    def hmm_sender(self, recognizer: Recognizer | None = None) -> Sender:
        """The sending end of a model without networks, with its own recogniser or this one."""
        recognizer = self.recognizer if recognizer is None else recognizer
        codebook = self.get("syllables")
        analyze = HmmAnalyzer(self["features"], recognizer, codebook, self.sizes, self.device)
        return Sender(analyze, self.device)

    def synthesizer_name(self, wanted: str | None) -> str:
        """The part to synthesise with: ``wanted``, or the best that the model has."""
        present = [name for name in SYNTHESIZERS if name in self.stored]
        if not present:
            raise VlbrError("not a whole codec: it has no synthesiser")
        if wanted not in (None, *present):
            raise VlbrError(f"has no synthesiser {wanted!r}; choose {' or '.join(present)}")
        return wanted or present[0]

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
        if name in _ROLES:
            has_role = isinstance(made, _ROLES[name])
        else:
            has_role = kind.partition("-")[0] == {"features": "analyzer"}.get(name, name)
        if not has_role:
            raise VlbrError(f"its {name} cannot be a {type(made).__name__}")
        if kind != "custom" and not self._has_own_phones(made):
            raise VlbrError(f"its {name} was made for another set of phones")
        return made

    def _has_own_phones(self, made: Any) -> bool:
        """Whether a part has the model's phones, or as many, if it knows of any."""
        if isinstance(made, Sizes):
            return True
        same_set = getattr(made, "phone_set", self.phone_set) == self.phone_set
        return same_set and getattr(made, "phone_count", len(self.phone_set)) == len(self.phone_set)


def usable_device(device: str | torch.device) -> torch.device:
    """The device with its index, or one line on why the codec cannot run there."""
    try:
        indexed = torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise VlbrError(f"device {str(device)!r} cannot be used: {cause}") from error
    if not has_float64(indexed):
        raise VlbrError(f"device {str(device)!r} cannot be used: it has no float64; use cpu")
    return indexed


def _checksum(network: nn.Module) -> tuple[str, list[int]]:
    """A network's settings, and the sum of each tensor's bit patterns, which any training changes.

    PyTorch's version counters would miss a change that is made through ``.data``.
    """
    patterns = (x.float().contiguous().view(torch.int32) for x in network.state_dict().values())
    sums = torch.stack([pattern.sum(dtype=torch.int32) for pattern in patterns])
    return str(getattr(network, "options", "")), sums.tolist()
