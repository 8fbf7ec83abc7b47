# @package _global_
# Cernak et al. (2014): an average voice, adapted to bdl on his 131 adaptation sentences.
defaults:
  - /align: monophone
  - override /data: average
  - override /features: mixed
  - override /context: proposed
  - override /synthesizer: hsmm

name: cernak-${context.name}
stages: [align, monophones, average, syllables, synthesizer]

data:
  adapt_share: 0.12  # as in ARCTIC, for a corpus that is not

align:
  seconds: 1200
