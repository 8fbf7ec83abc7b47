"""The layers that every model sends alike: phones, timing, prosody and the voice."""
