"""Runs that discover states, and the evaluation of their predictors."""
