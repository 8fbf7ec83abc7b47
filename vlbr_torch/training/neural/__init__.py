"""Training the neural codec, in three stages after the aligner.

1. `recognizer`: the phone recogniser, on aligned states and on a teacher's features.
2. `synthesizer`: the encoder, the generator and the entropy model. `codec` holds its step, and
   `losses` and `perceptual` the terms of its objective.
3. `coder`: rounds the weights, and fits the range coder's tables.
"""
