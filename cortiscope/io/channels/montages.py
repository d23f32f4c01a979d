"""Bipolar pairs from the names of contacts."""

import re
from collections.abc import Sequence
from itertools import pairwise

from cortiscope.detection.detecting import Signals
from cortiscope.io.channels.names import electrode, is_scalp_montage, modern
from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from features.errors import InputError, warn

_CONTACT = re.compile(r"(.*?)[ _-]?0*(\d+)")
_CHAINS = (
    ("Fp1", "F7", "T7", "P7", "O1"),
    ("Fp2", "F8", "T8", "P8", "O2"),
    ("Fp1", "F3", "C3", "P3", "O1"),
    ("Fp2", "F4", "C4", "P4", "O2"),
    ("Fz", "Cz", "Pz"),
)


def signals_of(recording: Recording, wanted: Sequence[str], montage: str = "recorded") -> Signals:
    """With `bipolar`, pair the `wanted` contacts, or else all sound brain channels."""
    if montage != "bipolar":
        return Signals.of(recording, wanted)
    given = [own for own in wanted if len(recording.derivation([own]).picks) == 2]
    contacts = [own for own in wanted if own not in given]
    names = Signals.of(recording, contacts).names if contacts or not given else []
    paired = [own for own in names if _is_pair(own)]
    names = [own for own in names if own not in paired]
    pairs = _along_chains(names) if is_scalp_montage(names) else _along_shafts(names)
    if not (pairs or given or paired):
        raise InputError(
            f"{recording.name} has no neighbouring contacts, such as A1 and A2, among "
            f"{listed(names, 12)}. Name the pairs with --channels, or leave --montage out."
        )
    if lone := [own for own in names if not any(own in pair for pair in pairs)]:
        warn(
            f"{recording.name}: {listed(lone, 8)} have no neighbour to pair with, and are left out."
        )
    return Signals.of(recording, [*(f"{a}-{b}" for a, b in pairs), *given, *paired])


def _is_pair(name: str) -> bool:
    return re.fullmatch(r".*[\dZ]-.*[\dZ]", electrode(name)) is not None


def _along_shafts(names: Sequence[str]) -> list[tuple[str, str]]:
    """A missing or bad contact leaves a hole: pairs of unlike spacing could not be compared."""
    contacts = {
        (found[1], int(found[2])): name
        for name in names
        if (found := _CONTACT.fullmatch(electrode(name)))
    }
    return [
        (name, contacts[shaft, number + 1])
        for (shaft, number), name in contacts.items()
        if (shaft, number + 1) in contacts
    ]


def _along_chains(names: Sequence[str]) -> list[tuple[str, str]]:
    """The longitudinal montage of the 10-20 system."""
    present = {modern(name): name for name in names}
    return [
        (present[a.upper()], present[b.upper()])
        for chain in _CHAINS
        for a, b in pairwise(chain)
        if a.upper() in present and b.upper() in present
    ] or _along_shafts(names)
