# @package _global_
# A model like `general-2`, from scratch.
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
  checkpoint_steps: 100

align:
  seconds: 2000

recognizer:
  precision: bf16-mixed
  augmentation:
    noises: ESC-10
    held_out: ["4-*", "5-*"]

synthesizer:
  precision: bf16-mixed
  augmentation:
    noises: ${recognizer.augmentation.noises}
    rooms: ${recognizer.augmentation.rooms}
    held_out: ${recognizer.augmentation.held_out}

coder:
  hsmm_from: general-1
