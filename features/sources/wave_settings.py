"""What a user may set of the search for travelling waves, with the defaults."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from features.errors import InputError
from features.sources.checks import check_count


@dataclass(frozen=True)
class WaveSettings:
    speeds: tuple[float, float] = (0.3, 1.5)
    duration: float = 0.02
    min_r2: float = 0.6
    min_evidence: float = 10.0
    min_correlation: float = 0.8
    cluster_radius: float = 0.01
    cluster_size: int = 10

    def __post_init__(self) -> None:
        try:
            slowest, fastest = self.speeds
        except (TypeError, ValueError):
            raise InputError("speeds must be two numbers: the slowest and the fastest.") from None
        check_between("The slowest speed", slowest, 0.01, 5, " m/s")
        check_between("The fastest speed", fastest, slowest, 5, " m/s")
        check_between("duration", self.duration, 0.005, 0.05, " s")
        check_between("min_r2", self.min_r2, 0, 1)
        check_between("min_evidence", self.min_evidence, 0, 1e6)
        check_between("min_correlation", self.min_correlation, 0, 1)
        check_between("cluster_radius", self.cluster_radius, 0.001, 0.1, " m")
        check_count("cluster_size", self.cluster_size)


def check_between(name: str, value: Any, low: float, high: float, unit: str = "") -> None:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}{unit}, not {value!r}.")
