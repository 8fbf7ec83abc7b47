# @package _global_
# The shipped slt: made as bdl is, with the parts of `experiment=speak` as well.
defaults:
  - bdl
  - override /data: slt

name: slt
stages: [align, base, recognizer, synthesizer, compact, coder, speech]

speech:
  _target_: vlbr_torch.training.run.include
  parts:
    speak.hsmm: runs/voice-slt-conventional/model:hsmm
    speak.intonation: runs/speak/model:speak.intonation
    speak.emphasis: runs/speak/model:speak.emphasis
