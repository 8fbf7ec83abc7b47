# @package _global_
defaults:
  - /align: monophone
  - override /data: many
  - override /features: neural
  - override /recognizer: hybrid
  - override /synthesizer: generator
  - override /coder: phone

name: general
stages: [align, recognizer, synthesizer, coder]

coder:
  bitrate: 400
