# @package _global_
# The shipped `general`: a hybrid recogniser and a neural generator for any speaker.
defaults:
  - /align: monophone
  - override /data: many
  - override /features: neural
  - override /recognizer: hybrid
  - override /synthesizer: generator
  - override /coder: phone

name: general
stages: [align, recognizer, synthesizer, compact, coder, average_voice]

compact:
  _target_: vlbr_torch.training.generator_stage.compact

# The selectable HSMM synthesiser, from `experiment=cernak_shared context=baseline`.
average_voice:
  _target_: vlbr_torch.training.run.include
  parts:
    hsmm: runs/cernak-baseline/model:average

coder:
  bitrate: 400
  live_bitrate: 495
  hours: 2
