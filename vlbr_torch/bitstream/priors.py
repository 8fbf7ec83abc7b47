"""What a coder knows of its model's messages besides its tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vlbr_torch.bitstream.detail.prediction import Predictor
from vlbr_torch.bitstream.layers.duration_codebook import Codebook
from vlbr_torch.bitstream.layers.layout import Layout
from vlbr_torch.bitstream.limits import HOPS, MAX_STATES
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import LABELS, MAX_SAMPLES, PITCH_RANGE, Sizes
from vlbr_torch.phonetics.phones import PhoneSet


@dataclass(frozen=True)
class Priors:
    """What sender and receiver take as known.

    Attributes:
        layout: The layout of most messages, which costs next to nothing to state.
        label_cents: The pitch that goes with each syllable pitch label.
        codebook: State durations that have a symbol of their own.
        vectors: 1 if voices usually have a vector, and 0 if only a level.
        predictor: That of embedded detail. Only the first generation's are not all zeros.
        phone_set: The model's phones.
    """

    layout: Layout
    label_cents: tuple[int, ...]
    codebook: Codebook
    vectors: int
    predictor: Predictor
    phone_set: PhoneSet

    @cached_property
    def sizes(self) -> Sizes:
        """The sizes of a message that is read. Only their phones are known to be the model's."""
        return Sizes(phone_set=self.phone_set)

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the settings and arrays that `from_stored` reads."""
        options = {
            "layout": self.layout._asdict(),
            "label_cents": list(self.label_cents),
            "vectors": self.vectors,
            **self.phone_set.settings(),
        }
        arrays: dict[str, np.ndarray] = {"predictor": self.predictor.weights}
        if self.codebook:
            arrays["codebook"] = np.array(self.codebook, np.int32)
        return options, arrays

    @classmethod
    def from_stored(cls, options: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Priors":
        """Read and check what `stored` gave."""
        layout, cents = Layout(**options["layout"]), tuple(options["label_cents"])
        codebook = tuple(map(tuple, arrays["codebook"].tolist())) if "codebook" in arrays else ()
        flags = layout.syllables, layout.voicing, layout.voices, options["vectors"]
        checks = [(layout.hop, HOPS), (layout.states, range(MAX_STATES + 1))]
        checks += [(flag, range(2)) for flag in flags]
        checks += [(value, range(PITCH_RANGE + 1)) for value in cents]
        checks += [(frames, range(MAX_SAMPLES)) for codeword in codebook for frames in codeword]
        in_range = all(type(value) is int and value in allowed for value, allowed in checks)
        if not in_range or len(cents) != LABELS:
            raise VlbrError("the model's coder has settings that are out of range")
        phone_set = PhoneSet.from_settings(options)
        predictor = Predictor(arrays["predictor"], len(phone_set))
        return cls(layout, cents, codebook, options["vectors"], predictor, phone_set)
