"""Tokuda et al. (1998): tied triphone GMM-HMMs that recognise and generate."""
