# @package _global_
# Anumanchipalli et al. (2013): the intonation of slt, with as many accent groups as the paper has.
defaults:
  - /align: monophone
  - override /data: slt
  - override /features: neural

name: accent-groups
stages: [align, intonation]

align:
  seconds: 1000

# The other keys are explained in speak.yaml.
intonation:
  _target_: vlbr_torch.training.prosody.intonation.train_intonation
  speaker: slt
  splits: [train, adapt]
  epsilon: 0.01
  error_scale: 12.0  # with which that epsilon gives the paper's 0.85 groups a syllable
  symbols: 10
  iterations: 25
  leaf_units: 30
  leaf_frames: 500
