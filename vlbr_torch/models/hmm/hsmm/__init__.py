"""HSMM voices, as HTS builds them."""
