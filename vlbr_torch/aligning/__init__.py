"""Forced alignment with a trained model's recogniser: `Codec.align` and ``vlbr align``."""
