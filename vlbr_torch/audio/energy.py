"""The power of a frame, from its mel-cepstrum."""

import math

from torch import Tensor

from vlbr_torch import ops
from vlbr_torch.audio.features import ALPHA
from vlbr_torch.ops.devices import constant
from vlbr_torch.ops.modes import full_precision

_BINS = 129


@full_precision
def log_energy(mcep: Tensor) -> Tensor:
    """Natural log of the power ``(..., T)`` that mel-cepstra ``(..., T, M + 1)`` describe."""
    log_amplitude = mcep @ constant(mcep, ops.log_spectrum_matrix, mcep.shape[-1] - 1, ALPHA, _BINS)
    return (2 * log_amplitude).logsumexp(-1) - math.log(_BINS)
