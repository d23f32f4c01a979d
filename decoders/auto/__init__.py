"""`model=auto`, the default model: its members, and how they are weighed."""

from decoders.auto.model import AutoModel, are_fixed_weights

__all__ = ["AutoModel", "are_fixed_weights"]
