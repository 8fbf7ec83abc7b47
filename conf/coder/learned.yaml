# For a neural codec: its weights in 8 bits, its entropy model in integers, and tables for the rest.
_target_: vlbr_torch.training.neural.coder.fit_coder
bitrate: 400
live_bitrate: 495
hours: 2.0
live_depth: 10
hsmm_from: null  # a model whose HSMM voice is copied
