"""Training the GMM-HMM codec."""
