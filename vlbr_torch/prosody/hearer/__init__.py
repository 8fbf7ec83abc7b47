"""Which words need stress, from what a hearer would confuse: Hu et al. (2004)."""
