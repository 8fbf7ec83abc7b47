# @package _global_
# `adapt` for a model of the second generation.
defaults:
  - override /features: neural
  - override /synthesizer: transform

name: personal
stages: [base, synthesizer]

data:
  corpora: [""]
  transcribed: false
  validation: []

base:
  _target_: vlbr_torch.training.run.include
  model: general-2

synthesizer:
  transcribed: false
  # The codes keep their meaning, and the deep layers stay general.
  frozen:
    - encoder.*
    - entropy.*
    - generator.colour.*
    - generator.quantizer.log_gains
    - generator.trunk.blocks.*
    - generator.trunk.project.*
  steps: 200
  validations: 0
  learning_rate: 0.0005
  recipe:
    batch_size: 8
    dithered: 0.0
    uncriticised: 0.0
    criticised_order: 23
  augmentation:
    damaged: 0.0
    band_limited: 0.0
    higher: 0.0
    whispered: 0.0
    no_speech: 0.0
    perturbation: 0.0
