"""Heads turn features of any shape into class probabilities, or estimates of targets."""
