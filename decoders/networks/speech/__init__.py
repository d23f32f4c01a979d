"""The two-stage network that decodes sound and then words, and its training."""
