# @package _global_
# The HSMM voice of Cernak et al. (2014) on any folder of transcribed speech, to compare context sets:
#   vlbr train -m experiment=contexts data.root=my-speech context=baseline,conventional,proposed
#   vlbr compare runs/contexts-* --csv table.csv
defaults:
  - /align: monophone
  - override /data: folder
  - override /features: mixed
  - override /context: proposed
  - override /synthesizer: hsmm

name: contexts-${context.name}
stages: [align, monophones, average, syllables, synthesizer]
speaker: null

data:
  validation_share: 0.0  # EM has no use for it
  held_out_limit: null  # or the one speaker who is tested would have few sentences among many

align:
  seconds: 1200

monophones:
  every: 1

synthesizer:
  splits: null
  needs_test: true
