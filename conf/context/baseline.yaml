# Cernak et al. (2014), Table 2, first column: neither stress nor accent.
name: baseline
factors:
  # The full phoneme context.
  - second_previous_phone
  - previous_phone
  - phone
  - next_phone
  - second_next_phone
  # The syllables.
  - previous_syllable_phones
  - syllable_phones
  - syllable_vowel
