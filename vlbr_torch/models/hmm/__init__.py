"""GMM-HMMs and HSMM voices, and the Gaussians, trees and durations that they share."""
