# The settings of `cortiscope evaluate`, which [scores a
# predictor](methods.md#evaluating-a-predictor) on new recordings. With no `data.path`, it scores
# new simulated people.
defaults:
  - evaluate_schema
  - data: simulated_new_people
  - tracking: mlflow
  - _self_

predictor: ???            # The predictor to score, such as `runs/first/predictor.zip`.
subjects: null            # Score only these people, such as `[S01,S02]`.
positive: null            # The class to be found. By default the predictor's.
episodes: null            # Whether to [score by event](../methods/episodes.md): true or false. By
                          # default it does if the predictor's training did, or if a rare class
                          # interrupts a background.
covariates: null          # The manifest's columns to test as confounds. By default all further
                          # ones.
seed: 0                   # Seeds the resamples of the intervals, and the shuffles of the tests.
out: ???                  # The run's folder. By default a new one under `runs/`.
overwrite: false          # Whether a finished run in `out` may be
                          # [replaced](formats.md#run-folder).
from_sweep: false         # Whether a sweep compared this predictor with others on these subjects,
                          # so that its score supports no claim.

tracking:
  experiment: evaluation  # The experiment in MLflow that gets the run.
