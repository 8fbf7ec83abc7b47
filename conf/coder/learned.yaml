# Format 2, for synthesizer=transform: its entropy model in integers, and tables for the rest.
_target_: vlbr_torch.training.neural.gen2.stages.fit_coder
bitrate: 400
live_bitrate: 495
hours: 2.0
live_depth: 10
