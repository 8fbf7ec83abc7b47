"""Corpora, Lightning modules and the stages of a training run."""
