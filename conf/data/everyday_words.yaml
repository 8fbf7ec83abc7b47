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
  - {path: dataset-voice-flemishguy/wavs, transcribed: false, weight: 0.4}
  - {path: dataset-voice-nathalie/verified, transcribed: false, weight: 0.4}
  - {path: dataset-voice-kerstin/verified, transcribed: false, weight: 0.4}
validation:
  # LibriSpeech, as in `everyday`
  - 84-*
  - 251-*
  - 1988-*
  - 2428-*
  - 116-*
  - 1630-*
  - 3663-*
  - 4831-*
  - 6455-*
  - 8288-*
  - "[34]*/common_voice_en_*"  # volunteers, by their `client_id`
  - common_voice_fi_*  # three languages
  - common_voice_it_*
  - common_voice_vi_*
  - 0000002[89]_NO_*  # two speakers of the Arabic words
test_share: 0.0  # the benchmark's sets are its test
