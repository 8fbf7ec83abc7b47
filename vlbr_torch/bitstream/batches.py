"""A batch of tokens to streams, and back."""

from collections.abc import Sequence
from dataclasses import replace

from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.message import Sizes
from vlbr_torch.tokens import Tokens


def pack_tokens(coder: Coder, tokens: Tokens, identity: bytes) -> list[bytes]:
    """Return a stream for each recording. It names the model with this identity."""
    return [coder.pack(message, identity) for message in tokens.to_messages()]


def unpack_tokens(
    coder: Coder, streams: Sequence[bytes], identity: bytes, sizes: Sizes, fingerprint: bytes
) -> Tokens:
    """Return the tokens in streams, on the CPU, with a model's ``sizes`` and ``fingerprint``."""
    is_list = isinstance(streams, list | tuple)
    if not (is_list and all(isinstance(data, bytes | bytearray | memoryview) for data in streams)):
        raise VlbrError("expected a list of streams, each as bytes")
    messages = []
    for index, data in enumerate(streams):
        with naming(f"streams[{index}]"):
            messages.append(replace(coder.unpack(data, identity), sizes=sizes, model=fingerprint))
    return Tokens.from_messages(messages)
