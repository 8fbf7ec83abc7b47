"""From a message to vocoder trajectories."""
