# `everyday`, with single words, short orders, and more of Dutch and German.
# The folders that are added are clones of their authors' repositories on GitHub.
defaults:
  - everyday
  - _self_

corpora:
  - {path: cv-corpus-13.0-delta-2023-03-09/en, transcribed: partly}
  - {path: speechocean762/train, weight: 2.0}
  - {path: LibriSpeech/dev-other}
  - {path: LibriSpeech/dev-clean}
  - {path: LibriSpeech/train-clean-100, transcribed: false, weight: 2.0}
  - {path: LibriSpeech/train-clean-5, weight: 0.6}
  - {path: an4}
  - {path: cv-corpus-6.1-2020-12-11, transcribed: false}
  # github.com/abdulkaderghandoura, and doi.org/10.5281/zenodo.4662481
  - {path: arabic-speech-commands-dataset/dataset, transcribed: false}
  # github.com/Picovoice
  - {path: wake-word-benchmark/audio, transcribed: false}
  - {path: speech-to-intent-benchmark/data/speech/clean, transcribed: false}
  # github.com/rhasspy. Each has one voice, so it counts for less.
  - {path: dataset-voice-flemishguy, transcribed: false, weight: 0.4}
  - {path: dataset-voice-nathalie, transcribed: false, weight: 0.4}
  - {path: dataset-voice-kerstin, transcribed: false, weight: 0.4}
