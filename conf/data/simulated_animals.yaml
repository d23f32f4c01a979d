# Simulated wildtype and mutant littermates, each with its own gain and 1/f slope.
defaults:
  - windows

_target_: cortiscope.studies.SimulatedAnimals
subjects: 24
seconds: 120.0
effect: 1.0       # 0 leaves no true difference between the genotypes
seed: 0           # another seed gives other animals
