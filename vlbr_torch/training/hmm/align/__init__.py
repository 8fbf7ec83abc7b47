"""Forced alignment from plain transcripts."""

from vlbr_torch.training.hmm.align.aligner import align

__all__ = ["align"]
