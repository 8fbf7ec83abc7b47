"""Phones, words, syllables and their contexts."""
