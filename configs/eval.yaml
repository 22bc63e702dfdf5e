# The keys of shem-eval. All those of the stored run can be changed too.
defaults:
  - stored_run
  - hydra_common
  - _self_
  - nonideality: null
  - solver: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

eval:
  levels: []         # factors on each non-ideality, for a robustness curve
  ages: []           # in seconds, for a curve over age
  rank: true         # rank the sources of mismatch
