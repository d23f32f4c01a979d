"""Training and evaluation runs: from a config to a folder of results."""
