# @package _global_
# Jobs side by side on this machine. Each gets an equal share of the cores.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1      # as many as there are cores; fewer if memory is short
    batch_size: 1
