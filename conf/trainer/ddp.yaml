# Add trainer.accelerator=gpu on a machine with GPUs, and set the numbers of devices and nodes.
defaults:
  - cpu
  - _self_

strategy: ddp
devices: 2
num_nodes: 1
