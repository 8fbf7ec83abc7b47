# The keys are explained in folder.yaml.
root: data
corpora: [arctic/cmu_us_bdl_arctic]
validation: ["*arctic_a04[34]?", "*arctic_b039?", "*arctic_b040?"]
exclude: []
test_share: 0.1
validation_share: 0.0
workers: null
