# Seventy speakers. Four of dev-clean's are held out, with forty sentences of each ARCTIC voice.
root: data
corpora:
  - LibriSpeech/train-clean-5
  - LibriSpeech/dev-clean
  - arctic/cmu_us_bdl_arctic
  - arctic/cmu_us_slt_arctic
validation: [84-*, 251-*, 1988-*, 2428-*, "*arctic_a04[34]?", "*arctic_b039?", "*arctic_b040?"]
exclude: []
test_share: 0.1
validation_share: 0.02
workers: null
