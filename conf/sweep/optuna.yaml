# @package _global_
# A search for the highest score, over the choices and intervals on the command line.
# With none there, it is over the model's own, in conf/search.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: maximize
    n_trials: 20
    n_jobs: 2  # trials suggested together, which a launcher can run side by side
