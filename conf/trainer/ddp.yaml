# Add trainer.accelerator=gpu on a machine with GPUs, and set the numbers of devices and nodes.
# There, trainer.log_every_n_steps=50 spares the host a wait for the device in every step.
defaults:
  - cpu
  - _self_

strategy: ddp
devices: 2
num_nodes: 1
