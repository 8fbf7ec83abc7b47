# `corpora` are folders under `root`: ARCTIC or LibriSpeech as released, or audio with text.
# `validation` and `exclude` are patterns over utterance ids.
root: data
corpora: [arctic/cmu_us_bdl_arctic]
validation: ["*arctic_a04[34]?", "*arctic_b039?", "*arctic_b040?"]
exclude: []
