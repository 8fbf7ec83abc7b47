# The same every 10 ms, as the networks need it.
defaults:
  - mixed
  - _self_

hop: 160
