# @package _global_
# Forced alignment alone: TextGrids, HTS labels and a question file from recordings and text.
defaults:
  - /align: monophone
  - override /context: conventional

name: annotate
stages: [align, annotations]

data:
  test_share: 0.0

annotations:
  _target_: vlbr_torch.training.hmm.hsmm.annotations.write_annotations
  context: ${context}
