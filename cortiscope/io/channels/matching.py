"""Finding wanted channels in a recording by name, and deriving the pairs that it lacks."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cortiscope.io.channels.names import EARS, are_contacts, electrode, is_scalp_pair, modern
from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import InputError, warn


class Derivation(NamedTuple):
    picks: list[int]
    """The recording's channels that are needed."""
    matrix: Array
    """(wanted, picks): 1 for a plain channel; 1 and -1 for a pair."""


class MissingChannelError(InputError):
    def __init__(self, owner: str, missing: Sequence[str], present: Sequence[str]) -> None:
        super().__init__(owner, missing, present)
        self.owner, self.missing, self.present = owner, missing, present

    def explained(self, needed_by: str = "", rename: str = "--rename OLD={}") -> str:
        first = self.missing[0]
        remedy = f"If one of them is {first}, pass {rename.format(first)}."
        pairs = [own for own in self.present if is_scalp_pair(own)]
        if holding := [own for own in pairs if modern(first) in modern(own).split("-")]:
            remedy = (
                f"A pair such as {holding[0]} does not give {first} alone. Export the recording "
                "with each electrode against one reference."
            )
        return (
            f"{self.owner} has no channel {listed(self.missing)}{needed_by}.\n"
            f"It has: {listed(self.present, 40)}. {remedy}"
        )

    def __str__(self) -> str:
        return self.explained()


class ChannelIndex:
    """The channel names of the recording called `owner`."""

    def __init__(self, names: Sequence[str], owner: str) -> None:
        self._names, self._owner = names, owner
        # From the strictest reading to the loosest. On a shaft, T3 and T7 are two contacts.
        self._tiers: list[tuple[Callable[[str], str], dict[str, list[int]]]] = []
        shaft = are_contacts(names, "T") or are_contacts(names, "P")
        for key in (str, electrode) if shaft else (str, electrode, modern, _without_ear):
            table = defaultdict(list)
            for index, name in enumerate(names):
                table[key(name)].append(index)
            self._tiers.append((key, table))

    def find(self, name: str) -> int | None:
        for key, table in self._tiers:
            found = table.get(modern(name) if key is _without_ear else key(name), [])
            if len(found) > 1:
                rivals = listed(repr(self._names[index]) for index in found)
                raise InputError(
                    f"In {self._owner}, {name} could be any of {rivals}. Give the one that is "
                    "meant exactly that name, with --rename or data.rename."
                )
            if found:
                return found[0]
        return None

    def terms(self, name: str) -> dict[int, int] | None:
        """Return the sign of each channel that goes into `name`."""
        if (index := self.find(name)) is not None:
            return {index: 1}
        for first, second in _halves(name):
            if (index := self.find(f"{second}-{first}")) is not None:
                return {index: -1}
            plus, minus = self.find(first), self.find(second)
            if plus is not None and minus is not None and plus != minus:
                return {plus: 1, minus: -1}
        return None

    def derive(self, wanted: Sequence[str]) -> Derivation:
        terms = {name: self.terms(name) or {} for name in wanted}
        if missing := [self._lacking(name) for name in wanted if not terms[name]]:
            raise MissingChannelError(self._owner, list(dict.fromkeys(missing)), self._names)
        self._warn_of_ears(terms)
        picks = sorted({index for own in terms.values() for index in own})
        matrix = [[terms[name].get(index, 0) for index in picks] for name in wanted]
        return Derivation(picks, np.array(matrix, dtype=float))

    def _lacking(self, name: str) -> str:
        """Name the missing half of a pair whose other half is there."""
        for halves in _halves(name):
            absent = [half for half in halves if self.find(half) is None]
            if len(absent) == 1:
                return absent[0]
        return name

    def _warn_of_ears(self, terms: dict[str, dict[int, int]]) -> None:
        taken = [
            self._names[index]
            for name, own in terms.items()
            for index in own
            if modern(self._names[index]).split("-")[-1] in set(EARS) - set(modern(name).split("-"))
            and "-" in modern(self._names[index])
        ]
        if taken:
            warn(
                f"{self._owner}: {listed(taken, 4)} stand in for the plain electrodes, though they "
                "are referred to the ears. Another reference than in training changes the result."
            )


def _without_ear(name: str) -> str:
    first, _, second = modern(name).partition("-")
    return first if second in EARS else modern(name)


def _halves(name: str) -> list[tuple[str, str]]:
    """Return each way to read `name` as a pair. The halves may hold hyphens themselves."""
    return [(name[:i].strip(), name[i + 1 :].strip()) for i, c in enumerate(name) if c in "-–"]
