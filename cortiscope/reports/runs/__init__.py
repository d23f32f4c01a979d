"""The pages of training, evaluation and sweeps."""
