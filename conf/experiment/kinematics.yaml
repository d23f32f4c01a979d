# @package _global_
# Continuous variables, such as a force or five fingers, from the second of signal before them.
defaults:
  - override /data: simulated_movement
  - override /model: envelope
  - override /split: new_subjects

data:
  continuous: true
  window: 1.0
  hop: 0.1

tracking:
  experiment: kinematics
