# Goes on from a trained codec, with the objective that finished general-3 from the first step on.
defaults:
  - transform
  - _self_

recipe:
  batch_size: 8
  dither_until: 0.0
  perceptual_start: 0.0
  log_prices: [-4.25, -5.85, -8.85]
  weights:
    spectrum: 2.5
    adversarial: 0.0  # it costs single words
    recognizer: 0.0  # it stays as it is, since only transcripts could hold it to the phones
losses:
  listener:
    start: 0.0
  adversarial:
    start: 0.0
  recognizer:
    start: 0.0
transcribed: false
steps: 500
learning_rate: 0.0003
cooldown: 0.6
validations: 5
