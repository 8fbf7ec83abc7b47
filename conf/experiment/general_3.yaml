# @package _global_
# `general_2`, with the speech, the augmentation and the losses that single words call for.
defaults:
  - general_2
  - override /data: everyday_words

name: general-3

recognizer:
  precision: 32-true
  augmentation:
    word_alone: 0.06
    shuffled: 0.06
    held_vowel: 0.02
    much_higher: 0.02
    level_step: 0.04

synthesizer:
  precision: 32-true
  steps: 21000
  recipe:
    batch_size: 18
    wrong_phones: 0.05
    missing_phones: 0.05
    log_prices: [-4.25, -5.85, -8.85]  # raised with the spectra's weight, to keep the bit rates
    weights:
      spectrum: 2.5
      adversarial: 0.4  # it raises the predicted MOS, and lowers ESTOI
  losses:
    listener:
      every: 3
      start: 0.15
    adversarial:
      start: 0.6
  augmentation:
    word_alone: 0.06
    shuffled: 0.1
    held_vowel: 0.02
    much_higher: 0.02
    level_step: 0.04
