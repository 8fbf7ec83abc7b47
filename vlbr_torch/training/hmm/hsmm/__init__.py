"""Training HSMM voices."""
