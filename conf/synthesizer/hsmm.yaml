# @package _global_
# An HSMM voice, in the stages `monophones`, `average`, `syllables` and `synthesizer`.
speaker: bdl  # whose voice it is; with null, the speaker who has the most recordings
# For context sets that need text: HTS label files to use in place of the transcripts, such as
# +label_folders.slt=data/arctic/cmu_us_slt_arctic/full
label_folders: {}

monophones:
  _target_: vlbr_torch.training.hmm.hsmm.stages.train_monophones
  iterations: 4
  every: 4  # train on one utterance in four

average:
  _target_: vlbr_torch.training.hmm.hsmm.stages.train_average_voice
  context: ${context}
  label_folders: ${label_folders}
  mdl_factor: 1.0
  min_phones: 10
  # For each tree. These limits keep a stored voice under 1.2 MB.
  max_leaves: {mcep: 330, log_f0: 600, aperiodicity: 90, duration: 1000}
  iterations: 2

syllables:
  _target_: vlbr_torch.training.hmm.syllables.fit_codebook
  speaker: ${speaker}

synthesizer:
  _target_: vlbr_torch.training.hmm.hsmm.stages.adapt_voice
  speaker: ${speaker}
  label_folders: ${label_folders}
  splits: [adapt]  # with null, the speaker's adaptation split if there is one, or else train
  needs_test: false  # whether the run stops at once if none of the test split is the speaker's
  iterations: 2
  transforms: [cmllr, mllr]
  class_frames: 100
  max_classes: 16
  transform_prior: 0.1
  map_prior: 30
