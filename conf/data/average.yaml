# The average voice of Cernak et al. has five ARCTIC speakers. Three LibriSpeech speakers, two men
# and a woman, stand in for jmk, rms and clb.
defaults:
  - bdl
  - _self_

corpora:
  - arctic/cmu_us_bdl_arctic
  - arctic/cmu_us_slt_arctic
  - LibriSpeech/train-clean-5/1867
  - LibriSpeech/train-clean-5/6272
  - LibriSpeech/train-clean-5/6848
