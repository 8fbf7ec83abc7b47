# @package _global_
# `general_2`, with the speech and the augmentation that single words call for. It has not been run.
defaults:
  - general_2
  - override /data: everyday_words

name: general-3

recognizer:
  augmentation:
    word_alone: 0.06
    shuffled: 0.06
    held_vowel: 0.02
    much_higher: 0.02
    level_step: 0.04

synthesizer:
  recipe:
    wrong_phones: 0.1
    missing_phones: 0.1
  augmentation:
    word_alone: 0.06
    shuffled: 0.1
    held_vowel: 0.02
    much_higher: 0.02
    level_step: 0.04
