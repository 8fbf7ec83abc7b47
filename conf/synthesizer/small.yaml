# A codec for minutes of speech in any language: it has nothing of Moonshine.
defaults:
  - transform
  - _self_

generator:
  width: 128
  lags: [1, 2, 1]
encoder:
  width: 96
  lags: [1]
entropy_width: 64
recipe:
  batch_size: 12
  frames: 160
  without_codes: 0.2  # enough for the lowest rates, and for syllable labels to be learned
  live: 0.15
  log_prices: [-4.9, -6.6, -10.0]
  dither_until: 0.1
  perceptual_start: 0.1
  weights:
    features: 0.5
    teacher: 0.0
    listener: 0.0
    adversarial: 0.0
    recognizer: 0.0
augmentation:
  damaged: 0.03
  band_limited: 0.01
  higher: 0.01
  whispered: 0.0
  no_speech: 0.005
  perturbation: 0.2
steps: 1000
learning_rate: 0.004
weight_decay: 0.05
cooldown: 0.7
validations: 4
