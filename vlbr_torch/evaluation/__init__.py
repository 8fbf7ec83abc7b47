"""Metrics, reports and the papers' experiments."""
