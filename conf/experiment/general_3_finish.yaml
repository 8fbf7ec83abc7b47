# @package _global_
# Goes on from the model of `general_3` without the discriminator, which costs single words.
defaults:
  - finetune
  - override /data: everyday_words
  - override /coder: learned

name: general-3-finished
stages: [base, synthesizer, coder]

data:
  transcribed: true

base:
  model: runs/general-3/model

synthesizer:
  steps: 360
  learning_rate: 0.00015
  cooldown: 0.8
  validations: 0
  recipe:
    batch_size: 18
  losses:
    listener:
      every: 3
