# Simulated people whose state follows a Markov chain, with blinks and muscle in every state.
defaults:
  - windows

_target_: cortiscope.studies.SimulatedChain
subjects: 8
seconds: 300.0
states: 3         # up to 5, each with its own rhythm; 1 leaves nothing to discover
dwell: 25.0       # the mean seconds of a visit
effect: 1.0       # 0 leaves no true difference between the states
seed: 0           # another seed gives other people
