# @package _global_
# The states that people pass through, found without labels.
defaults:
  - override /data: simulated_chain
  - override /model: baf
  - override /split: new_subjects

states:
  count: null       # by default chosen from the data
  most: 8           # the highest count that is tried
  dynamics: hmm     # or markov: judge each window alone, and only count the transitions

smoothing: markov

tracking:
  experiment: discover
