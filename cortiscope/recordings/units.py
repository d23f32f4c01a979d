"""Units of voltage, as people and amplifiers spell them."""

from features.errors import InputError

MICROVOLT = "µV"

_MICROVOLTS = {
    **dict.fromkeys(["v", "volt", "volts"], 1e6),
    **dict.fromkeys(["mv", "millivolt", "millivolts"], 1e3),
    **dict.fromkeys(["uv", "µv", "μv", "microv", "microvolt", "microvolts"], 1.0),
    "nv": 1e-3,
}


def microvolts_in(unit: str) -> float | None:
    """Return how many µV make one `unit`, or None if it is no voltage."""
    return _MICROVOLTS.get(unit.strip().lower())


def parse_unit(unit: str) -> float:
    factor = microvolts_in(unit)
    if factor is None:
        raise InputError(f"The unit {unit!r} is not known. Use V, mV, uV or µV.")
    return factor
