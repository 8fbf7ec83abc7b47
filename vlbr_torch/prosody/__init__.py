"""Pitch, syllable labels, accent groups, emphasis and stress."""
