# @package _global_
# Which word is said, and when, from a few intracranial contacts.
defaults:
  - override /data: simulated_speech
  - override /model: speech
  - override /split: new_subjects

words:
  lead: null        # seconds of a word's window before its onset; by default as model.context says
  threshold: 0.4    # the smoothed probability at which a sliding window gives a word
  smoothing: 0.15   # seconds
  silence: silence  # the class of the pauses; events of this name are pauses too

shuffles: 1

trainer:
  max_epochs: 20
  patience: 3
  batch_size: 16

data:
  window: 1.0
  hop: 0.05

tracking:
  experiment: words
