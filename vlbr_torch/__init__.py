"""A speech codec for 100 to 1000 bit/s.

The names below load on first use, so that importing the package does not import torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vlbr_torch import ops
    from vlbr_torch.audio.vocoder import vocode
    from vlbr_torch.codec import Codec
    from vlbr_torch.errors import VlbrError
    from vlbr_torch.message import Message
    from vlbr_torch.neural_codec.module import NeuralCodec
    from vlbr_torch.prosody.edit import change_tempo, shift_pitch, take_voice
    from vlbr_torch.prosody.emphasis.changes import emphasize
    from vlbr_torch.tokens import Tokens

__all__ = [
    "Codec",
    "Message",
    "NeuralCodec",
    "Tokens",
    "VlbrError",
    "change_tempo",
    "emphasize",
    "ops",
    "shift_pitch",
    "take_voice",
    "vocode",
]

_HOMES = {
    "Codec": "codec",
    "Message": "message",
    "NeuralCodec": "neural_codec.module",
    "Tokens": "tokens",
    "VlbrError": "errors",
    "change_tempo": "prosody.edit",
    "emphasize": "prosody.emphasis.changes",
    "shift_pitch": "prosody.edit",
    "take_voice": "prosody.edit",
    "vocode": "audio.vocoder",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("vlbr-torch")
    if name == "ops":
        return importlib.import_module("vlbr_torch.ops")
    if name not in _HOMES:
        raise AttributeError(f"module 'vlbr_torch' has no attribute {name!r}")
    return getattr(importlib.import_module(f"vlbr_torch.{_HOMES[name]}"), name)
