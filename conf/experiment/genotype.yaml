# @package _global_
# Wildtype or mutant, from the oscillations detected in each animal.
defaults:
  - override /data: simulated_animals
  - override /model: oscillations
  - override /split: new_subjects

score_by: animal
permutations: 99

data:
  window: 10.0
  hop: 10.0

tracking:
  experiment: genotype
