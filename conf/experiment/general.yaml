# @package _global_
# The shipped `general`: a hybrid recogniser and a neural generator for any speaker.
defaults:
  - /align: monophone
  - /recognizer@hardening: hybrid
  - /synthesizer@polish: generator
  - override /data: many
  - override /features: neural
  - override /recognizer: hybrid
  - override /synthesizer: generator
  - override /coder: phone

name: general
stages: [align, recognizer, synthesizer, hardening, polish, compact, coder, average_voice]

# A short second round for each network, with more degraded speech.
hardening:
  steps: 400
  learning_rate: 0.0008
  degraded: 0.55

polish:
  steps: 640
  learning_rate: 0.0007
  recipe:
    degraded: 0.32

compact:
  _target_: vlbr_torch.training.generator_stage.compact

# The selectable HSMM synthesiser, from `experiment=cernak_shared context=baseline`.
average_voice:
  _target_: vlbr_torch.training.run.include
  parts:
    hsmm: runs/cernak-baseline/model:average

coder:
  bitrate: 400
  hours: 2
