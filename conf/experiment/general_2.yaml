# @package _global_
# The shipped `general-2`, from scratch.
defaults:
  - /align: monophone
  - /synthesizer@finish: transform
  - /synthesizer@listen: transform
  - /synthesizer@joint: transform
  - /synthesizer@final: transform
  - override /data: everyday
  - override /features: neural
  - override /recognizer: taught
  - override /synthesizer: transform
  - override /coder: learned

name: general-2
stages: [align, recognizer, synthesizer, finish, listen, joint, fusion, final, coder, average_voice]

trainer:
  checkpoint_steps: 100

align:
  seconds: 2000

recognizer:
  untaught: [an4, cv-corpus-6.1-2020-12-11]
  precision: bf16-mixed
  augmentation:
    noises: ESC-10
    rooms: impulse-responses
    held_out: ["4-*", "5-*"]

# The codec learns at a steady rate, and then goes on with a falling one.
synthesizer:
  precision: bf16-mixed
  steps: 2600
  cooldown: 0.0
  validations: 20
  recipe:
    uncriticised: 0.2
  augmentation:
    noises: ${recognizer.augmentation.noises}
    rooms: ${recognizer.augmentation.rooms}
    held_out: ${recognizer.augmentation.held_out}

finish:
  steps: 1900
  cooldown: 1.0
  validations: 20
  seed_offset: 2
  generator: ${synthesizer.generator}
  encoder: ${synthesizer.encoder}
  precision: ${synthesizer.precision}
  learning_rate: ${synthesizer.learning_rate}
  augmentation: ${synthesizer.augmentation}
  recipe:
    batch_size: ${synthesizer.recipe.batch_size}
    frames: ${synthesizer.recipe.frames}
    dithered: 0.0
    uncriticised: 0.0
    log_prices: [-4.8, -6.45, -9.4]
    weights:
      teacher: 4.0

# The teacher itself now hears the decoded speech, which takes twice as long a step, and a
# discriminator sees its spectra.
listen:
  steps: 1900
  cooldown: 0.7
  validations: 20
  seed_offset: 3
  generator: ${synthesizer.generator}
  encoder: ${synthesizer.encoder}
  precision: 32-true
  learning_rate: 0.0015
  augmentation:
    band_limited: 0.16
    higher: 0.1
    widened: true
    slopes: [24, 72, 200]
    noises: ${recognizer.augmentation.noises}
    rooms: ${recognizer.augmentation.rooms}
    held_out: ${recognizer.augmentation.held_out}
  recipe:
    batch_size: ${synthesizer.recipe.batch_size}
    frames: ${synthesizer.recipe.frames}
    dithered: 0.0
    uncriticised: 0.0
    criticised_order: 23
    log_prices: [-4.5, -6.1, -9.1]
    weights:
      features: 0.25
      teacher: 1.0
      listener: 12.0
      adversarial: 0.5
  module:
    listener:
      _target_: vlbr_torch.training.neural.gen2.moonshine_layers.MoonshineLayers
      layers: [2, 4, 6]

# The recogniser learns with the codec, from the same damaged speech.
joint:
  steps: 4800
  cooldown: 0.66
  validations: 20
  seed_offset: 4
  generator: ${synthesizer.generator}
  encoder: ${synthesizer.encoder}
  precision: ${synthesizer.precision}
  learning_rate: 0.0012
  augmentation: ${listen.augmentation}
  module: ${listen.module}
  recipe:
    batch_size: ${synthesizer.recipe.batch_size}
    frames: ${synthesizer.recipe.frames}
    dithered: 0.0
    uncriticised: 0.0
    criticised_order: ${listen.recipe.criticised_order}
    log_prices: ${listen.recipe.log_prices}
    weights:
      features: ${listen.recipe.weights.features}
      teacher: ${listen.recipe.weights.teacher}
      listener: ${listen.recipe.weights.listener}
      adversarial: ${listen.recipe.weights.adversarial}
      recognizer: 0.3

# The sender gets the teacher's own layers, and learns to find phones in them.
fusion:
  _target_: vlbr_torch.training.neural.gen2.fusion.train
  transformer:
    _target_: vlbr_torch.training.neural.gen2.moonshine_layers.pretrained
    layers: 6
  taken: [2, 4, 6]
  bigram_weight: 0.7
  insertion_cost: -1.0
  live: 0.35
  precision: ${synthesizer.precision}
  steps: 1200
  learning_rate: 0.003
  weight_decay: 0.02
  cooldown: 0.7
  batch_size: ${recognizer.batch_size}
  frames: ${recognizer.frames}
  seed_offset: 5
  validations: 12
  augmentation:
    damaged: 0.27
    band_limited: 0.14
    higher: 0.1
    whispered: 0.03
    no_speech: 0.01
    perturbation: 0.4
    widened: true
    reverberant: 0.33
    clipped: 0.22
    slopes: ${listen.augmentation.slopes}
    noises: ${recognizer.augmentation.noises}
    rooms: ${recognizer.augmentation.rooms}
    held_out: ${recognizer.augmentation.held_out}
  datamodule: ${recognizer.datamodule}

# The codec learns to trust those phones. A lower weight on them lets its gradients spoil them.
final:
  steps: 1800
  cooldown: 0.625
  validations: 20
  seed_offset: 6
  generator: ${synthesizer.generator}
  encoder: ${synthesizer.encoder}
  precision: ${synthesizer.precision}
  learning_rate: 0.0008
  augmentation: ${fusion.augmentation}
  module: ${listen.module}
  recipe:
    batch_size: ${synthesizer.recipe.batch_size}
    frames: ${synthesizer.recipe.frames}
    dithered: 0.0
    uncriticised: 0.0
    criticised_order: ${listen.recipe.criticised_order}
    log_prices: ${listen.recipe.log_prices}
    weights:
      features: ${listen.recipe.weights.features}
      teacher: ${listen.recipe.weights.teacher}
      listener: ${listen.recipe.weights.listener}
      adversarial: ${listen.recipe.weights.adversarial}
      recognizer: 3.0

# For `--synthesizer hsmm`.
average_voice:
  _target_: vlbr_torch.training.run.include
  parts:
    hsmm: general-1:hsmm
