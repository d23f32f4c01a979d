"""The data to be placed, and the reading of MNE's files."""
