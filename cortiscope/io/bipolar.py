"""Which electrodes a bipolar montage pairs: along the 10-20 chains, or along a shaft."""

import re
from collections.abc import Sequence
from itertools import pairwise

from cortiscope.io.channels import electrode, modern_name

_CONTACT = re.compile(r"(.*?)[ _-]?0*(\d+)")
LONGITUDINAL_CHAINS = (
    ("Fp1", "F7", "T7", "P7", "O1"),
    ("Fp2", "F8", "T8", "P8", "O2"),
    ("Fp1", "F3", "C3", "P3", "O1"),
    ("Fp2", "F4", "C4", "P4", "O2"),
    ("Fz", "Cz", "Pz"),
)


def is_pair(name: str) -> bool:
    """True of `Fp1-F7` and `LA1-2`. What follows the dash in `LA1-WM` is a common reference."""
    return re.fullmatch(r".*[\dZ]-.*[\dZ]", electrode(name)) is not None


def along_shafts(names: Sequence[str]) -> list[tuple[str, str]]:
    """Pair neighbouring contacts. No pair spans a missing one, as spacings must be alike."""
    contacts = {
        (match[1], int(match[2])): name
        for name in names
        if (match := _CONTACT.fullmatch(electrode(name)))
    }
    return [
        (name, contacts[shaft, number + 1])
        for (shaft, number), name in contacts.items()
        if (shaft, number + 1) in contacts
    ]


def along_chains(names: Sequence[str]) -> list[tuple[str, str]]:
    """Pair 10-20 electrodes as in the longitudinal bipolar montage (double banana)."""
    present = {modern_name(name): name for name in names}
    return [
        (present[first.upper()], present[second.upper()])
        for chain in LONGITUDINAL_CHAINS
        for first, second in pairwise(chain)
        if first.upper() in present and second.upper() in present
    ] or along_shafts(names)
