"""Bases for a researcher's own models, which then get the folds, scores and report of any other."""
