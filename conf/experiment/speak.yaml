# @package _global_
# The parts that `vlbr speak` needs, with the voice of
# `experiment=voice speaker=slt context=conventional`.
defaults:
  - /align: monophone
  - override /data: many
  - override /features: neural

name: speak
stages: [align, intonation, voice, emphasis]

intonation:
  _target_: vlbr_torch.training.prosody.intonation.train_intonation
  speaker: slt
  splits: [train, adapt]
  epsilon: 0.01  # tolerance of the accent groups, in squared ln F0 summed over 5 ms frames
  symbols: 10  # non-terminals of the grammar
  iterations: 25  # of inside-outside
  leaf_units: 30  # the fewest syllables, words or groups in a leaf
  leaf_frames: 500

voice:
  _target_: vlbr_torch.training.run.include
  parts:
    speak.hsmm: runs/voice-slt-conventional/model:hsmm

emphasis:
  _target_: vlbr_torch.training.prosody.emphasis.train_emphasis
  prominence:
    - prominence/librispeech-train-clean-5.tsv.xz
    - prominence/librispeech-dev-clean.tsv.xz
  utterances: 700
