"""How many codes each recording sends, and the tokens that follow from that."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.coding.analysis import Analysis
from vlbr_torch.message import Message
from vlbr_torch.ops.devices import pad_together
from vlbr_torch.tokens import Tokens

#: From ``(B, L, detail_depth)`` latents and ``(B, L)`` rate levels to codes, on the CPU.
Quantize = Callable[[Tensor, Tensor], Tensor]


class Allocation(NamedTuple):
    """What is sent of one recording: the analysis's ``message``, and so many codes in all.

    The codes are spread evenly over the latent frames. The first frames get what is left over, and
    so have one more than the others.
    """

    analysis: Analysis
    code_count: int

    @classmethod
    def at_rate_level(cls, analysis: Analysis, rate_level: int) -> "Allocation":
        """With the same number of codes in every frame."""
        return cls(analysis, rate_level * analysis.message.rows)

    @property
    def message(self) -> Message:
        """All the layers but the detail."""
        return self.analysis.message

    def with_message(self, message: Message) -> "Allocation":
        """With other layers beside the same detail."""
        return self._replace(analysis=self.analysis.with_message(message))


def to_tokens(
    allocations: Sequence[Allocation], quantize: Quantize, uniform_levels: bool = False
) -> Tokens:
    """Quantise a batch, on the CPU.

    With ``uniform_levels``, all of a recording's frames are given the first one's rate level, as
    the first generation's streams need. The codes that this adds are zeros.
    """
    tokens = Tokens.from_messages([allocation.message for allocation in allocations])
    if not any(allocation.code_count for allocation in allocations):
        return tokens
    counts = torch.tensor([allocation.code_count for allocation in allocations])[:, None]
    lengths = torch.tensor([allocation.message.rows for allocation in allocations])[:, None]
    frames = torch.arange(tokens.codes.shape[1])
    rate_levels = (counts // lengths + (frames < counts % lengths)) * (frames < lengths)

    latents = pad_together([one.analysis.latents.detach() for one in allocations])
    codes = quantize(latents.cpu(), rate_levels).long()
    if uniform_levels:
        rate_levels = rate_levels[:, :1] * (frames < lengths)
    return replace(tokens, codes=codes, rate_levels=rate_levels)
