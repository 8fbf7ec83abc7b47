"""The two ends of the codec: for whole recordings, long ones in blocks, and live."""
