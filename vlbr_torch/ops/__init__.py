"""Batched, differentiable tensor functions. They import torch and nothing else."""

from vlbr_torch.ops.chain import forward_backward, viterbi
from vlbr_torch.ops.deltas import deltas
from vlbr_torch.ops.ergodic import ergodic_forward_backward, ergodic_viterbi
from vlbr_torch.ops.excitation import excitation
from vlbr_torch.ops.gaussian import gaussian_log_likelihood, mixture_log_likelihood
from vlbr_torch.ops.hsmm import hsmm_forward_backward, hsmm_viterbi
from vlbr_torch.ops.loop import loop_forward_backward, loop_search, loop_viterbi
from vlbr_torch.ops.mel_cepstrum import fit_mel_cepstrum, mel_cepstrum
from vlbr_torch.ops.mlpg import mlpg
from vlbr_torch.ops.mlsa import mlsa
from vlbr_torch.ops.traceback import traceback
from vlbr_torch.ops.warp import log_spectrum_matrix

__all__ = [
    "deltas",
    "ergodic_forward_backward",
    "ergodic_viterbi",
    "excitation",
    "fit_mel_cepstrum",
    "forward_backward",
    "gaussian_log_likelihood",
    "hsmm_forward_backward",
    "hsmm_viterbi",
    "log_spectrum_matrix",
    "loop_forward_backward",
    "loop_search",
    "loop_viterbi",
    "mel_cepstrum",
    "mixture_log_likelihood",
    "mlpg",
    "mlsa",
    "traceback",
    "viterbi",
]
