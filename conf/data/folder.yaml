# Any folder of speech.
root: ???
# Paths under `root`. An entry can also be {path: calls, transcribed: false, weight: 2}.
corpora: [""]
# Recordings by pattern ("take1*", "ann/*") or by list (test.txt).
test: []
adapt: []
validation: []
exclude: []
# The share of the recordings for a split that has none otherwise.
test_share: 0.1
adapt_share: 0.0
validation_share: 0.04
held_out_limit: 200  # the most recordings that a share may come to
workers: null  # processes that analyse and draw batches; by default, what suits the machine
