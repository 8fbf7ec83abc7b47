# @package _global_
# A copy of a hearer whose English levels come from a small network. Paths are under `data.root`.
name: hearer
output: runs/tagger
stages: [base, tagger]

base:
  _target_: vlbr_torch.training.run.include
  model: hearer  # or runs/hearer/model, from experiment=hearer

tagger:
  _target_: vlbr_torch.training.prosody.tagger.train_tagger
  text: prominence/train_100_may2019.txt.xz  # labelled sentences, by any standard
  labels: prominence/dev.txt.xz  # those whose standard the tagger is to follow
  epochs: 3
