"""Comparisons whose tolerance follows from how float32 rounds, and so suits any processor."""

import torch
from torch.testing import assert_close


def assert_same_speech(actual, expected):
    """For ``(..., N)`` waveforms that were vocoded from F0 tracks equal up to their last bit.

    The vocoder sums F0 into a phase, so a relative error of eps has moved the pulses by up to
    ``n * eps`` samples at sample ``n``. A band-limited signal changes by at most pi times its peak
    in one sample (Bernstein's inequality).
    """
    drift = expected.shape[-1] * torch.finfo(torch.float32).eps
    peak = float(expected.detach().abs().max())
    assert_close(actual, expected, rtol=0, atol=1e-5 + torch.pi * peak * drift)


def assert_same_sum(actual, expected):
    """For gradients whose terms were added in another order, as a compiled graph adds them.

    Each addition rounds by eps times its largest term, however small the total is. A few dozen of
    them lie between an output and an input, and their errors add as a random walk.
    """
    rounding = 32 * torch.finfo(expected.dtype).eps * float(expected.abs().max())
    assert_close(actual, expected, rtol=0, atol=1e-5 + rounding)
