# @package _global_
# Tokuda et al. (1998): one speaker's GMM-HMMs recognise the phones, and generate the spectra.
defaults:
  - /align: monophone
  - override /data: bdl
  - override /features: mcep
  - override /recognizer: gmm
  - override /synthesizer: hmm
  - override /coder: phone

name: tokuda
stages: [align, recognizer, synthesizer, coder]

align:
  seconds: 1200

coder:
  hours: 0.25
