# An experiment chooses from the groups, and lists the stages to run. A stage is a key of this
# config with a `_target_`, such as `recognizer`, `synthesizer` or `coder`.
defaults:
  - _self_
  - data: bdl
  - features: mcep
  - trainer: cpu
  - logger: csv
  - callbacks: none
  - context: null
  - recognizer: null
  - synthesizer: null
  - coder: null
  - experiment: ???

name: model
output: runs/${name}
cache: cache
seed: 0
stages: []
trust: []  # modules that the models which the stages load may name

hydra:
  callbacks:
    preflight:  # checks every job before the first one starts
      _target_: vlbr_torch.training.config.preflight.Preflight
  run:
    dir: ${output}
  sweep:
    dir: runs/sweeps/${now:%Y-%m-%d-%H%M%S}
