"""Simulated studies, which are the experiments' default data."""
