# @package _global_
# A whole neural codec in a few minutes, from any folder of transcribed speech:
#   vlbr train experiment=small data.root=my-speech name=mine
defaults:
  - /align: monophone
  - override /data: folder
  - override /features: neural
  - override /context: baseline
  - override /recognizer: small
  - override /synthesizer: small
  - override /coder: learned

name: small
stages: [align, recognizer, synthesizer, coder]

align:
  seconds: 300
  flat_start: 6
  mixtures: [1, 2, 2, 4]

coder:
  hours: 0.08
