# Cernak et al. (2014), Table 2, second column. A voice with these contexts needs the text.
name: conventional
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
  # Stress and accent.
  - previous_syllable_stress
  - previous_syllable_accent
  - syllable_stress
  - syllable_accent
