"""Training by expectation-maximisation: the aligner, the GMM-HMM codec and HSMM voices."""
