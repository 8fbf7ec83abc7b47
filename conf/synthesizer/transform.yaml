# The codec of general-2: a learned transform coder around the phones, for 100 to 1000 bit/s.
_target_: vlbr_torch.training.neural.synthesizer.train
context: ${oc.select:context,null}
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
  blank_notes: false  # for a model that silences held notes; it applies only when sending
  backbone: null
entropy_width: 128

recipe:
  batch_size: 24
  frames: 256
  without_codes: 0.06
  live: 0.3
  lost: 0.12
  wrong_phones: 0.0
  missing_phones: 0.0
  log_prices: [-4.5, -6.1, -9.1]  # ln lambda, from the lowest rate to the highest
  dither_until: 0.02
  perceptual_start: 0.04
  perceptual_order: 23
  weights:
    spectrum: 1.0
    voicing: 0.2
    pitch: 0.2
    aperiodicity: 0.1
    waveform: 0.0  # at 0.3, fine-tuning a first-generation model scored no better
    phones: 0.1
    features: 0.25
    teacher: 1.0
    listener: 12.0
    adversarial: 0.5
    recognizer: 3.0  # at 0.3, the codec's gradients keep the fusion layers from learning phones

# Each has a curve of its name. `start` is the share of the steps that pass before it counts.
losses:
  spectrum:
    _target_: vlbr_torch.training.neural.losses.SpectrumLoss
    weight: ${...recipe.weights.spectrum}
  voicing:
    _target_: vlbr_torch.training.neural.losses.VoicingLoss
    weight: ${...recipe.weights.voicing}
  pitch:
    _target_: vlbr_torch.training.neural.losses.PitchLoss
    weight: ${...recipe.weights.pitch}
  aperiodicity:
    _target_: vlbr_torch.training.neural.losses.AperiodicityLoss
    weight: ${...recipe.weights.aperiodicity}
  waveform:
    _target_: vlbr_torch.training.neural.losses.WaveformLoss
    weight: ${...recipe.weights.waveform}
  phones:
    _target_: vlbr_torch.training.neural.perceptual.PhoneLoss
    weight: ${...recipe.weights.phones}
    start: ${...recipe.perceptual_start}
  features:
    _target_: vlbr_torch.training.neural.perceptual.CriticFeatureLoss
    weight: ${...recipe.weights.features}
    start: ${...recipe.perceptual_start}
  teacher:
    _target_: vlbr_torch.training.neural.perceptual.DistillationLoss
    weight: ${...recipe.weights.teacher}
    start: ${...recipe.perceptual_start}
  listener:
    _target_: vlbr_torch.training.neural.perceptual.AsrFeatureLoss
    network:
      _target_: vlbr_torch.training.neural.pretrained.MoonshineLayers
      layers: [2, 4, 6]
    every: 1  # it reads one stretch in so many
    weight: ${...recipe.weights.listener}
    start: 0.35
  adversarial:
    _target_: vlbr_torch.training.neural.discriminator.AdversarialLoss
    weight: ${...recipe.weights.adversarial}
    start: 0.35
  recognizer:
    _target_: vlbr_torch.training.neural.perceptual.RecognizerLoss
    weight: ${...recipe.weights.recognizer}
    start: 0.67

augmentation:
  damaged: 0.27
  band_limited: 0.14
  higher: 0.1
  whispered: 0.03
  no_speech: 0.01
  word_alone: 0.0
  shuffled: 0.0
  held_vowel: 0.0
  high_note: 0.0
  much_higher: 0.0
  level_step: 0.0
  perturbation: 0.4
  noises: null  # a folder under data.root
  rooms: null
  held_out: []
transcribed: true
frozen: []
steps: 13000
learning_rate: 0.002
weight_decay: 0.02
cooldown: 0.8
precision: 32-true
validations: 40
module:
  _target_: vlbr_torch.training.neural.codec.CodecTraining
  samples: 2  # stretches of audio that are written at each validation
datamodule:
  _target_: vlbr_torch.training.data.module.SpeechDataModule
  validation_batches: 2
