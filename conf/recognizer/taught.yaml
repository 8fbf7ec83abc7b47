# The second generation's hybrid, which learns from a teacher as well as from transcripts.
_target_: vlbr_torch.training.neural.gen2.recognizer.train
backbone: null  # your own, as in {_target_: my_nets.Lstm, width: 96}
network:
  width: 256
  lags: [1, 2, 1, 4, 1, 2, 1]
  prior_weight: 0.5
  bigram_weight: 1.0
  insertion_cost: 1.0
teacher:  # null for none
  _target_: vlbr_torch.training.neural.gen2.moonshine.Moonshine
teacher_weight: 6.0
untaught: []  # corpora that the teacher does not hear
augmentation:
  damaged: 0.28
  band_limited: 0.15
  higher: 0.08
  whispered: 0.03
  no_speech: 0.015
  perturbation: 0.6
  noises: null  # a folder under data.root
  rooms: null
  held_out: []
precision: 32-true
steps: 4600
cooldown: 0.5
learning_rate: 0.0025
weight_decay: 0.02
batch_size: 24
frames: 256
validations: 20
module:
  _target_: vlbr_torch.training.neural.gen2.recognizer.RecognizerTraining
datamodule:
  _target_: vlbr_torch.training.data.module.SpeechDataModule
  validation_batches: 3
