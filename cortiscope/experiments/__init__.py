"""Hydra, MLflow and sweeps: from a command line to a finished run's folder."""
