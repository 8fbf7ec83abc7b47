# @package _global_
# `general_2` for a GPU and some hundreds of hours of speech. UNTRIED: every value here is a guess.
defaults:
  - general_2
  - override /trainer: gpu
  - _self_

name: general-2-large

trainer:
  checkpoint_steps: 1000

recognizer:
  network:
    width: 512
    lags: [1, 2, 1, 4, 1, 2, 1, 8, 1, 2, 1, 4]
  untaught: []
  steps: 60000
  batch_size: 128
  learning_rate: 0.001

synthesizer:
  generator:
    width: 512
    lags: [1, 2, 1, 4, 1, 2, 1, 4, 1, 1, 1, 1]
  encoder:
    width: 384
    lags: [1, 2, 1, 4, 1, 1]
  entropy_width: 256
  steps: 100000
  learning_rate: 0.001
  recipe:
    batch_size: 128
    dithered: 0.02
    uncriticised: 0.02

finish:
  steps: 10000

listen:
  steps: 100000
  learning_rate: 0.0007
  precision: ${synthesizer.precision}

joint:
  steps: 50000
  learning_rate: 0.0005

fusion:
  steps: 20000
  learning_rate: 0.001

final:
  steps: 50000
  learning_rate: 0.0004
