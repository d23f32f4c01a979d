"""A decoder adapted to one person."""

from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Adapted:
    pass
