# @package _global_
# The best voice of one speaker: the average voice of a finished `cernak` run with the same
# context set, adapted on all that speaker's training data.
defaults:
  - cernak

name: voice-${speaker}-${context.name}
stages: [borrow, syllables, synthesizer]

borrow:
  _target_: vlbr_torch.training.hmm.hsmm.stages.borrow
  source: runs/cernak-${context.name}
  part: average

synthesizer:
  splits: [train, adapt]
