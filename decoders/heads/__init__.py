"""Heads turn (windows, channels, bands) features into class probabilities."""
