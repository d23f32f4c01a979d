"""States found without labels, and their dynamics."""
