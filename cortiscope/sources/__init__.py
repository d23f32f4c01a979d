"""Placing activity on the cortex: MNE's files in, source estimates out."""
