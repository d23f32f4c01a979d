# @package _global_
# A search for the highest score, over the choices and intervals on the command line.
# With none there, it is over the model's own, in conf/search.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: maximize
    n_trials: 20
    n_jobs: 2               # trials suggested together, which a launcher can run side by side
    sampler:
      seed: null            # by default the run's, so that a second start retraces the first
      n_startup_trials: 8   # drawn at random, before the scores guide the search
