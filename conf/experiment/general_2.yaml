# @package _global_
# The shipped `general-2`, from scratch.
defaults:
  - /align: monophone
  - override /data: everyday
  - override /features: neural
  - override /recognizer: taught

name: general-2
stages: [align, recognizer]

trainer:
  checkpoint_steps: 50

align:
  seconds: 2000

recognizer:
  untaught: [LibriSpeech/dev-clean, LibriSpeech/train-clean-5, an4, cv-corpus-6.1]
  augmentation:
    noises: ESC-10
    rooms: impulse-responses
    held_out: ["4-*", "5-*"]
