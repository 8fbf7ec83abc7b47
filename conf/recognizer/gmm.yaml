# Three-state triphones, tied by decision trees, as in Tokuda et al.
_target_: vlbr_torch.training.hmm.gmm.triphones.train_recognizer
settings:
  cepstra: 20  # counting the gain
  smoothing: 2  # passes of a three-frame filter before the deltas; the paper has none
  bigram_weight: 20.0
  insertion_cost: 0.0  # nats a phone; more gives fewer phones and fewer bits
mdl_factor: 1.0  # more gives fewer tied states
min_frames: 100  # in a tied state
mixtures: [1, 1, 1]  # Gaussians a state, in each iteration of Baum-Welch
min_pairs: 1  # a pair of phones said fewer times is never recognised
