"""Units of voltage, as people and amplifiers spell them."""

import re

from features.errors import InputError

MICROVOLT = "µV"
MU_IN_SHIFT_JIS = "\x83\xca"
UNIT_RATIO = 200.0
"""A channel this much larger or smaller than usual is in another unit, or is no brain signal."""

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


def is_factor(unit: str) -> bool:
    """Tell whether the user gave a factor in place of a unit, as in `x1000` or `x1e-06`."""
    return re.fullmatch(r"x(?=[0.]*[1-9])\d+(\.\d+)?(e[-+]?\d\d?)?", unit.strip()) is not None


def parse_unit(unit: str) -> float:
    factor = float(unit.strip()[1:]) if is_factor(unit) else microvolts_in(unit)
    if factor is None:
        raise InputError(
            f"The unit {unit!r} is not known. Use V, mV, uV or µV, or a factor such as x1000."
        )
    return factor
