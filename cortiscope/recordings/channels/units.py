"""Units of voltage, as people and amplifiers spell them."""

import re

from features.errors import InputError

MICROVOLT = "µV"
MU_IN_SHIFT_JIS = "\x83\xca"

_MICROVOLTS = {
    **dict.fromkeys(["v", "volt", "volts"], 1e6),
    **dict.fromkeys(["mv", "millivolt", "millivolts"], 1e3),
    **dict.fromkeys(["uv", "µv", "μv", "microv", "microvolt", "microvolts"], 1.0),
    "nv": 1e-3,
}


def microvolts_in(unit: str) -> float | None:
    """Return how many µV make one `unit`, or None if it is no voltage."""
    return _MICROVOLTS.get(unit.strip().lower())


def from_latin1(unit: str) -> str:
    """Return a header's unit that was read as Latin-1, though its µ may be UTF-8 or Shift JIS."""
    return re.sub(f"\xc2\xb5|\xce\xbc|{MU_IN_SHIFT_JIS}", "µ", unit).strip("\0 ")


def parse_unit(unit: str) -> float:
    factor = microvolts_in(unit)
    if factor is None:
        raise InputError(f"The unit {unit!r} is not known. Use V, mV, uV or µV.")
    return factor
