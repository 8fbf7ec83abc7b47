# A recogniser for minutes of speech in any language: it has nothing of Moonshine.
defaults:
  - taught
  - _self_

network:
  width: 96
  lags: [1, 2]
  bigram_weight: 1.0
  insertion_cost: 1.0
fused_layers: []
teacher: null
augmentation:
  damaged: 0.04
  band_limited: 0.02
  higher: 0.02
  whispered: 0.0
  no_speech: 0.01
  perturbation: 0.5
batch_size: 16
frames: 160
steps: 300
learning_rate: 0.006
weight_decay: 0.1
cooldown: 0.7
validations: 4
