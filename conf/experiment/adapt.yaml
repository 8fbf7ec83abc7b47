# @package _global_
# A personal model from a little untranscribed speech. `vlbr adapt` runs this, or `adapt_2`.
# It still sends the voice vector: without one, it could not follow another microphone or room.
defaults:
  - override /features: neural
  - override /synthesizer: generator

name: personal
stages: [base, synthesizer]

data:
  corpora: [""]
  transcribed: false
  validation: []

base:
  _target_: vlbr_torch.training.run.include
  model: general-1

synthesizer:
  transcribed: false
  # So little speech could teach the sound of its own words, so the deep layers stay general.
  frozen: ["encoder.*", "generator.coarse.blocks.*", "generator.coarse.project.*"]
  precision: 32-true
  steps: 200
  validations: 0
  learning_rate: 0.001
  recipe:
    batch_size: 8
    perturbation: 0.0
    degraded: 0.0
