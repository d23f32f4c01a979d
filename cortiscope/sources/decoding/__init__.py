"""A forward model in a training run: places as inputs, and patterns as dipoles."""
