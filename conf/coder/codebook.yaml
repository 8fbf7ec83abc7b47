# State durations as LBG codewords: method 3 of Tokuda et al., who try 8, 32 and 1024.
_target_: vlbr_torch.training.coder.fit_coder
order: 5
durations: codebook
codebook_size: 32
