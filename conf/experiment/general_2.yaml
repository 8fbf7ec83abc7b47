# @package _global_
# The shipped `general-2`, from scratch.
defaults:
  - /align: monophone
  - override /data: everyday
  - override /features: neural
  - override /recognizer: taught
  - override /synthesizer: transform
  - override /coder: learned

name: general-2
stages: [align, recognizer, synthesizer, coder]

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

synthesizer:
  augmentation:
    noises: ${recognizer.augmentation.noises}
    rooms: ${recognizer.augmentation.rooms}
    held_out: ${recognizer.augmentation.held_out}
