# The recogniser of general-2: a network on spectra, fused with Moonshine and taught by it.
_target_: vlbr_torch.training.neural.recognizer.train
backbone: null  # your own, as in {_target_: my_nets.Lstm, width: 96}
network:
  width: 256
  lags: [1, 2, 1, 4, 1, 2, 1]
  prior_weight: 0.5
  bigram_weight: 0.7
  insertion_cost: -1.0
fused_layers: [2, 4, 6]  # of Moonshine; [] for a model without it
live: 0.35  # share of the stretches that Moonshine reads as in a call
teacher:  # null for none
  _target_: vlbr_torch.training.neural.pretrained.MoonshineTeacher
teacher_weight: 6.0
sequence_weight: 0.0  # above 0, it learns through forward-backward as well
augmentation:
  damaged: 0.27
  band_limited: 0.14
  higher: 0.1
  whispered: 0.03
  no_speech: 0.015
  word_alone: 0.0
  shuffled: 0.0
  held_vowel: 0.0
  high_note: 0.0
  much_higher: 0.0
  level_step: 0.0
  perturbation: 0.6
  noises: null  # a folder under data.root
  rooms: null
  held_out: []
batch_size: 24
frames: 256
steps: 5800
learning_rate: 0.0025
weight_decay: 0.02
cooldown: 0.5
precision: 32-true
validations: 20
module:
  _target_: vlbr_torch.training.neural.recognizer.RecognizerTraining
datamodule:
  _target_: vlbr_torch.training.data.module.SpeechDataModule
  validation_batches: 3
