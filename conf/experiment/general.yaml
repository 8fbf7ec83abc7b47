# @package _global_
# The shipped `general-1`: a hybrid recogniser and a neural generator for any speaker.
defaults:
  - /align: monophone
  - /recognizer@recognizer_2: hybrid
  - /synthesizer@synthesizer_2: generator
  - /recognizer@recognizer_3: hybrid
  - /synthesizer@synthesizer_3: generator
  - override /data: many
  - override /features: neural
  - override /recognizer: hybrid
  - override /synthesizer: generator
  - override /coder: phone

name: general
# The numbered stages go on from the networks before them, with more degraded speech.
stages:
  - align
  - recognizer
  - synthesizer
  - recognizer_2
  - synthesizer_2
  - compact
  - recognizer_3
  - synthesizer_3
  - compact
  - coder
  - average_voice

recognizer_2:
  steps: 400
  learning_rate: 0.0008
  degraded: 0.55

synthesizer_2:
  steps: 640
  learning_rate: 0.0007
  recipe:
    degraded: 0.32

recognizer_3:
  steps: 2000
  learning_rate: 0.0018
  degraded: 0.55

synthesizer_3:
  steps: 2200
  learning_rate: 0.0014
  recipe:
    degraded: 0.38
    depths: [4, 2, 5, 5, 3, 4, 4, 4, 5, 4, 2, 1, 1, 2, 2, 2, 3]

compact:
  _target_: vlbr_torch.training.neural.stages.compact

# The selectable HSMM synthesiser, from `experiment=cernak_shared context=baseline`.
average_voice:
  _target_: vlbr_torch.training.run.include
  parts:
    hsmm: runs/cernak-baseline/model:average

coder:
  bitrate: 400
  live_bitrate: 495
  hours: 2
