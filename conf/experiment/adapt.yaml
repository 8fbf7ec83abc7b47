# @package _global_
# A personal model from a little untranscribed speech. `vlbr adapt` runs this.
# It still sends the voice vector: without one, it could not follow another microphone or room.
defaults:
  - finetune

name: personal

data:
  test_share: 0.0  # there is no speech to spare
  validation_share: 0.0

synthesizer:
  # The codes keep their meaning. So little speech could teach the sound of its own words, so the
  # deep layers stay general too.
  frozen:
    - encoder.*
    - entropy.*
    - generator.colour.*
    - generator.quantizer.log_gains
    - generator.trunk.blocks.*
    - generator.trunk.project.*
  steps: 200
  learning_rate: 0.0005
  validations: 0
  augmentation:
    damaged: 0.0
    band_limited: 0.0
    higher: 0.0
    whispered: 0.0
    no_speech: 0.0
    perturbation: 0.0
