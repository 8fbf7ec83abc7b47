"""The first generation's networks. What a stored one computes is frozen."""
