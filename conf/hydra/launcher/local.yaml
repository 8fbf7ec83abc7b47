# The jobs that `slurm` would submit, as processes of this machine.
defaults:
  - submitit_local
  - resources
