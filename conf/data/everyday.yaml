# Audiobooks, volunteers at home, learners, children and fifty other languages.
# The folders are named as released. Test parts and the benchmark's speakers are left out.
root: data
corpora:
  - {path: cv-corpus-13.0-delta-2023-03-09/en, transcribed: partly}
  - {path: speechocean762/train, weight: 2.0}
  - {path: LibriSpeech/dev-other}
  - {path: LibriSpeech/dev-clean}
  - {path: LibriSpeech/train-clean-100, transcribed: false, weight: 2.0}
  - {path: LibriSpeech/train-clean-5, weight: 0.6}
  - {path: an4, weight: 0.7}
  - {path: cv-corpus-6.1-2020-12-11, transcribed: false, weight: 0.7}
validation: [84-*, 251-*, 1988-*, 2428-*, 116-*, 1630-*, 3663-*, 4831-*, 6455-*, 8288-*]
exclude: []
test_share: 0.1
validation_share: 0.0
workers: null
