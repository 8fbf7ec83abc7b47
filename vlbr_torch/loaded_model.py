"""Beneath a `Codec`: a model's parts, loaded when needed, and its earlier generations."""

import os
from collections.abc import Collection
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Self

import torch

from vlbr_torch.audio.analysis import Analyzer, RecordingAnalyzer
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.container import find_model, is_sealed
from vlbr_torch.bitstream.live.packets import PacketCoder
from vlbr_torch.coding.rate import Rates
from vlbr_torch.coding.receiver import Receiver
from vlbr_torch.coding.sender import Sender
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.interfaces import Recognizer, Synthesizer
from vlbr_torch.io.storage import StoredModel, load_model, shipped_models
from vlbr_torch.message import Message, Sizes
from vlbr_torch.neural_codec.checks import check_needs_no_text
from vlbr_torch.neural_codec.module import NeuralCodec
from vlbr_torch.ops.modes import outside_inference_mode
from vlbr_torch.parts import TRAINED, Parts, usable_device
from vlbr_torch.phonetics.language import Language, load_language
from vlbr_torch.prosody.pitch.contour import with_sizes

if TYPE_CHECKING:
    from vlbr_torch.aligning.aligner import Aligner


class LoadedModel:
    """A stored model on a device. It knows which generation a stream or a message belongs to."""

    def __init__(
        self,
        model: StoredModel,
        device: str | torch.device = "cpu",
        synthesizer: str | Synthesizer | None = None,
        recognizer: Recognizer | None = None,
    ) -> None:
        self.model, self.device = model, usable_device(device)
        self._parts, self._earlier = Parts(model.parts, self.device), dict[str, Self]()
        if not isinstance(synthesizer, str | Synthesizer | None):
            raise VlbrError("a synthesiser must be a name or a vlbr_torch.interfaces.Synthesizer")
        if not isinstance(recognizer, Recognizer | None):
            raise VlbrError("a recogniser must be a vlbr_torch.interfaces.Recognizer")
        self._chosen_synthesizer, self._chosen_recognizer = synthesizer, recognizer
        with naming(model.name):
            if not isinstance(synthesizer, Synthesizer):
                self._parts.synthesizer_name(synthesizer)
            self.coder: Coder = self._parts["coder"]
            self.sizes: Sizes = self._parts.sizes

    @classmethod
    @outside_inference_mode
    def load(
        cls,
        model: str | os.PathLike[str] = "general",
        device: str | torch.device = "cpu",
        synthesizer: str | Synthesizer | None = None,
        trust: Collection[str] = (),
        recognizer: Recognizer | None = None,
    ) -> Self:
        """Load a shipped model by name, or any model by its folder.

        Args:
            model: ``"general"`` is the newest general model, and also reads what earlier ones sent.
            device: Where to compute.
            synthesizer: Your own, or ``"custom"``, ``"generator"``, ``"hsmm"`` or ``"hmm"``; by
                default the first of those that the model has. Any can decode any of its streams.
            trust: Python modules that the model may import a user's classes from.
            recognizer: Your own, in place of the model's.
        """
        return cls(load_model(model, trust), device, synthesizer, recognizer)

    @classmethod
    def for_stream(cls, data: bytes, device: str | torch.device = "cpu") -> Self:
        """The shipped model that made this stream."""
        return cls.load(find_model(data, shipped_models()), device)

    @property
    def phones(self) -> tuple[str, ...]:
        """The names of the model's phones, by their indexes. The first is the pause."""
        return self.sizes.phone_set.names

    def language(self, lexicon: str | os.PathLike[str] | None = None) -> Language:
        """How `align` reads a text: by the model's lexicon, and before that by the one given."""
        if lexicon is None:
            return self._language
        return load_language(self.sizes.phone_set, self.model.parts.get("lexicon"), lexicon)

    @property
    def aligner(self) -> "Aligner":
        """`align` and `posteriors` for a recording that comes in chunks."""
        from vlbr_torch.aligning.aligner import Aligner  # its reading of text is slow to import

        return Aligner(self._parts["features"], self.recognizer, self.device)

    def owner_of(self, data: bytes) -> Self:
        """The codec of the earlier generation that made this stream, or else this one."""
        earlier = self.model.earlier
        names = (name for name in earlier if is_sealed(bytes(data), earlier[name]))
        return self._generation(next(names, self.model.name))

    @cached_property
    @outside_inference_mode
    def synthesizer(self) -> Synthesizer:
        """The module whose ``generate(messages)`` gives vocoder parameters."""
        if isinstance(self._chosen_synthesizer, Synthesizer):
            return self._chosen_synthesizer.to(self.device)
        with naming(self.model.name):
            return self._parts[self._parts.synthesizer_name(self._chosen_synthesizer)]

    @cached_property
    @outside_inference_mode
    def recognizer(self) -> Recognizer:
        """The module whose ``recognize(features)`` gives phones and times."""
        if self._chosen_recognizer is not None:
            return self._chosen_recognizer.to(self.device)
        with naming(self.model.name):
            return self._parts.recognizer

    @cached_property
    @outside_inference_mode
    def neural_codec(self) -> NeuralCodec:
        """The module that it sends with. Decoding loads only that module's generator."""
        with naming(self.model.name):
            module = NeuralCodec.from_parts(self._parts, self.model)
        if self._chosen_recognizer is not None:
            module.custom_recognizer = self.recognizer
        return module

    @property
    def analyzer(self) -> Analyzer:
        """The analysis that the model was trained on: call it on samples at 16 kHz."""
        return RecordingAnalyzer(**asdict(self._parts["features"]))

    @cached_property
    def packet_coder(self) -> PacketCoder:
        """Between live packets and their bytes."""
        return PacketCoder(self.coder, self.model.identity, self.sizes)

    @cached_property
    def _language(self) -> Language:
        with naming(self.model.name):
            return load_language(self.sizes.phone_set, self.model.parts.get("lexicon"))

    @cached_property
    def _receiver(self) -> Receiver:
        return Receiver(self.synthesizer, self.device)

    def _sender(self) -> Sender:
        with naming(self.model.name):
            if self._is_neural:
                check_needs_no_text(self.neural_codec.generator)
                return self.neural_codec.sender()
            return self._parts.hmm_sender(self.recognizer)

    @property
    def _is_neural(self) -> bool:
        return "generator" in self.model.parts

    @property
    def _rates(self) -> Rates:
        with naming(self.model.name):
            return self._parts["rates"]

    def _check_untrained(self) -> None:
        if self._parts.are_trained:
            raise VlbrError(f"{self.model.name}: {TRAINED}")

    def _generation(self, name: str) -> Self:
        """The codec for one of ``model.earlier``, or this one for any other name."""
        if name in self.model.earlier and name not in self._earlier:
            self._earlier[name] = type(self).load(name, self.device, self._chosen_synthesizer)
        return self._earlier.get(name, self)

    def _maker_of(self, message: Message) -> Self:
        """This codec or the earlier one that made a message. Else the newest of its generation."""
        of_generation = []
        for codec in map(self._generation, [self.model.name, *reversed(self.model.earlier)]):
            if codec.sizes.generation == message.generation:
                if message.model in (b"", codec._parts.fingerprint):
                    return codec
                of_generation.append(codec)
        return [*of_generation, self][0]

    def _route(self, message: Message) -> tuple[Self, Message]:
        """The codec that a message's codes belong to, and the message in that codec's sizes."""
        if not isinstance(message, Message):
            raise VlbrError(f"expected a Message, as from `analyze`, not {type(message).__name__}")
        owner = self._maker_of(message)
        if message.has_codes and message.model not in (b"", owner._parts.fingerprint):
            raise VlbrError(
                f"{self.model.name}: the message's codes belong to another model, "
                f"of generation {message.generation}: "
                "use that one, or leave out the detail and the voices"
            )
        if message.sizes == owner.sizes:
            return owner, message
        with naming(owner.model.name):
            return owner, with_sizes(message, owner.sizes)
