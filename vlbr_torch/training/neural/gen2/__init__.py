"""Training the second generation of networks."""
