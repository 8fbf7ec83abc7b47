defaults:
  - cpu
  - _self_

accelerator: gpu
log_every_n_steps: 50  # the host waits for the device to read each figure
