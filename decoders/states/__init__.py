"""States found without labels, and their course in time."""
