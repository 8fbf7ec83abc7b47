"""Live packets, and the pipes that carry them as a stream of bytes."""
