# Spectra and state-duration densities for the tied states of recognizer=gmm.
_target_: vlbr_torch.training.hmm.gmm.triphones.train_synthesizer
duration_mdl_factor: 1.0  # more gives fewer duration densities
min_phones: 10  # in a duration density
restore_variance: false  # global variance, which the paper does not have
