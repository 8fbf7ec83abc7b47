# @package _global_
# Forced alignment alone: TextGrids, HTS labels and a question file from recordings and text.
defaults:
  - /align: monophone
  - override /context: conventional

name: annotate
stages: [align, annotations]

annotations:
  _target_: vlbr_torch.training.hmm.hsmm.annotations.write_annotations
  context: ${context}
