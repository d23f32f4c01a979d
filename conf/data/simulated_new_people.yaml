defaults:
  - simulated

seed: 1
