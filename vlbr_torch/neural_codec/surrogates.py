"""Gradients for what has none: rounded voices, and the size of a stream."""

from dataclasses import replace

import torch
from torch import Tensor

from vlbr_torch.models.neural.conditions import LEVEL_STEP, Conditions
from vlbr_torch.models.neural.entropy import EntropyModel, logistic_bits
from vlbr_torch.models.neural.quantizer import GainQuantizer, Quantizer, is_sent, with_gradient_of
from vlbr_torch.tokens import Tokens

_FIXED_LOG_SCALE = -0.7


def with_voice_gradients(tokens: Tokens, levels: Tensor, vectors: Tensor) -> Tokens:
    """The same values, with the gradients of ``(B, V)`` log amplitudes and of unrounded vectors."""
    return replace(
        tokens,
        voice_levels=with_gradient_of(tokens.voice_levels, levels / LEVEL_STEP),
        voice_vectors=with_gradient_of(tokens.voice_vectors, vectors),
    )


def estimated_code_bits(
    conditions: Conditions, entropy: EntropyModel | None, quantizer: Quantizer
) -> Tensor:
    """``(B,)``. Without an entropy model, every code gets the same logistic distribution."""
    codes, rate_levels = conditions.detail, conditions.depth
    if entropy and isinstance(quantizer, GainQuantizer):
        ages = torch.arange(codes.shape[1], device=codes.device).expand_as(rate_levels)
        gains = quantizer.gains_at(rate_levels)
        bits = entropy(codes, gains, conditions.phones, rate_levels, ages).bits(codes)
    else:
        bits = logistic_bits(codes, 0.0, torch.full_like(codes, _FIXED_LOG_SCALE))
    return (bits * is_sent(rate_levels, codes.shape[2])).sum((1, 2))
