# Phone times from plain transcripts, by monophone HMMs that start flat.
_target_: vlbr_torch.training.hmm.align.align
seconds: 3000  # of speech to train on; all of it is aligned
flat_start: 8  # iterations with one Gaussian a state
mixtures: [1, 1, 2, 2, 4, 4, 4, 8, 8, 8]  # Gaussians a state, in each further iteration
frames_per_gaussian: 60  # the mixtures grow only while there is this much speech for each
pause_cost: 25.0  # nats that a pause between words must gain
# Drop an utterance that fits this many times worse than the median one. At 10 or more, a corpus
# whose transcripts fit no better than chance does not stop the run.
max_misfit: 3.0
lexicon: null  # a file of your own pronunciations
phones: null  # a file of the phones of a language other than English; see docs/languages.md
