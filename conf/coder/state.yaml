# State durations given the phone: method 1 of Tokuda et al.
_target_: vlbr_torch.training.coder.fit_coder
order: 5
durations: state
