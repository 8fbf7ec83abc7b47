"""A speech codec for 100 to 600 bit/s."""
