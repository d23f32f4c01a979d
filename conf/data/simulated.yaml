# Simulated people at rest and at a task.
defaults:
  - windows

_target_: cortiscope.studies.SimulatedData
subjects: 12
seconds: 60.0     # of each state
effect: 1.0       # 0 leaves no true difference between the states
seed: 0           # another seed gives other people
