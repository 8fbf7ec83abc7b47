"""Audio files, framing, analysis and the vocoder."""
