# @package _global_
# Goes on training a model on any folder of speech, which needs no transcripts:
#   vlbr train experiment=finetune data.root=my-speech name=mine \
#       'synthesizer.losses.mine={_target_:my_losses.Tilt,weight:0.5}'
defaults:
  - override /data: folder
  - override /features: neural
  - override /synthesizer: finetune

name: finetuned
stages: [base, synthesizer]

data:
  transcribed: false

base:
  _target_: vlbr_torch.training.run.include
  model: general
