defaults:
  - bdl
  - _self_

corpora: [arctic/cmu_us_slt_arctic]
