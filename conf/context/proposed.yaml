# Cernak et al. (2014), Table 2, third column: labels measured on the signal and sent.
name: proposed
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
  # Three bits each. Naming both of a syllable adds the joint questions, p = e = m.
  - previous_syllable_pitch
  - previous_syllable_energy
  - syllable_pitch
  - syllable_energy
