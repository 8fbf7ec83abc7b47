# @package _global_
# `general_2` for a GPU, with the speech, the augmentation and the losses that single words call for:
#   vlbr train experiment=general_3 trainer=gpu callbacks=cuda_graph data.root=data
defaults:
  - general_2
  - override /data: everyday_words

name: general-3

trainer:
  checkpoint_steps: 2000

recognizer:
  batch_size: 256
  steps: 1200
  learning_rate: 0.003
  weight_decay: 0.05
  validations: 2
  datamodule:
    validation_batches: 1
  augmentation:
    word_alone: 0.06
    shuffled: 0.06
    held_vowel: 0.02
    much_higher: 0.02
    level_step: 0.04

synthesizer:
  steps: 6200
  learning_rate: 0.0025
  weight_decay: 0.04
  validations: 4
  datamodule:
    validation_batches: 1
  encoder:
    blank_notes: true
  recipe:
    batch_size: 256
    wrong_phones: 0.05
    missing_phones: 0.05
    log_prices: [-4.25, -5.85, -8.85]  # raised with the spectra's weight, to keep the bit rates
    weights:
      spectrum: 2.5
  losses:
    listener:
      every: 2
      start: 0.15
    adversarial:
      start: 0.5
  augmentation:
    word_alone: 0.06
    shuffled: 0.1
    held_vowel: 0.02
    much_higher: 0.02
    level_step: 0.04
