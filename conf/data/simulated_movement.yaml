# A simulated ECoG grid, whose sources' envelopes make the target.
defaults:
  - windows
  - _self_

_target_: cortiscope.studies.SimulatedMovement
continuous: true
seconds: 300.0
targets: 1        # one is the sum of three envelopes; several each follow a source of their own
rivals: 2.0       # the strength of the other sources in the same bands
noise: 1.0        # the strength of the background
seed: 0
