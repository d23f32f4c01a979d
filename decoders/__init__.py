"""Decoders and their validation: numbers in, decisions out."""

__all__: list[str] = []
