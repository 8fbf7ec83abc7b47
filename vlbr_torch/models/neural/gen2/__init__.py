"""The second generation: networks on rows of 40 ms, which can keep their state in a call."""
