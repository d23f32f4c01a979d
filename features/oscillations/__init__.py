"""Detecting oscillations, and describing a signal by them."""
