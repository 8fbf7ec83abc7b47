# The second generation: a learned transform coder around the phones, for 100 to 1000 bit/s.
_target_: vlbr_torch.training.neural.gen2.stages.train
generator:
  width: 320
  lags: [1, 2, 1, 4, 1, 1]
  sharpening: 0.35  # this and the next apply only when decoding
  periodicity: 1.5
  detail_depth: 48
  voice_size: 24
  backbone: null  # your own, as in {_target_: my_nets.Lstm, width: 96}
encoder:
  width: 224
  lags: [1, 2, 1]
  change: 2200  # how unlike two phrases must be to get a voice each
  backbone: null
entropy_width: 128
recipe:
  batch_size: 24
  frames: 256
  plain: 0.06
  live: 0.3
  lost: 0.12
  log_prices: [-4.9, -6.6, -10.0]
  dithered: 0.1
  uncriticised: 0.1
  criticised_order: 39
  weights:
    spectrum: 1.0
    voicing: 0.2
    pitch: 0.2
    aperiodicity: 0.1
    features: 0.5
    teacher: 2.0
    phones: 0.1
    listener: 0.0  # see module.listener
    adversarial: 0.0  # above 0, a discriminator is trained too
    recognizer: 0.0  # above 0, so is the sender's recogniser
augmentation:
  damaged: 0.25
  band_limited: 0.14
  higher: 0.06
  whispered: 0.03
  no_speech: 0.005
  perturbation: 0.4
  noises: null  # a folder under data.root
  rooms: null
  held_out: []
  widened: false
  slopes: [24]
  reverberant: 0.25
  clipped: 0.12
transcribed: true
frozen: []
precision: 32-true
steps: 8000
cooldown: 0.5
seed_offset: 1
learning_rate: 0.002
weight_decay: 0.02
validations: 40
module:
  _target_: vlbr_torch.training.neural.gen2.codec.CodecTraining
  samples: 2
  listener: null  # a pretrained network that hears the decoded speech
datamodule:
  _target_: vlbr_torch.training.data.module.SpeechDataModule
  validation_batches: 2
