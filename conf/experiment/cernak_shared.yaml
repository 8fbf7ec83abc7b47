# @package _global_
# Another context set, on the alignments and monophones of a finished `cernak` run.
defaults:
  - cernak

stages: [borrow, average, syllables, synthesizer]

borrow:
  _target_: vlbr_torch.training.hmm.hsmm.stages.borrow
  source: runs/cernak-proposed
  part: monophones
