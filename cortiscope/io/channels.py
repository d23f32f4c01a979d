"""Channels by name: which electrode each is, how it is found, and the units that it may have.

Format: Channel names
---------------------
Names match whatever their case, prefix, padding or common-reference suffix: `EEG Fp1`, `FP1-REF`
and `Fp1.` are one electrode. `Fp1-Fp2` is derived where no channel has that name.

Where the exact name is absent, T3 to T6 match T7, T8, P7 and P8, `C3-A2` matches `C3:M2` and
`C3A2`, and it stands in for `C3` with a warning. None of that holds for an implant, which is known
by six or more contacts called T or P and no midline electrode. Channels that share a name are
numbered, as in `Cz-0`, with a warning. A pair that comes twice, as in CHB-MIT, keeps its name, and
the second is a `duplicate`, `T8-P8-1`.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import InputError, advise, warn

INTRACRANIAL_TYPES = ("ecog", "seeg", "dbs", "lfp")
BRAIN_TYPES = ("eeg", *INTRACRANIAL_TYPES, "mag", "grad")
EARS = ("A1", "A2", "M1", "M2")
MASTOID_BY_EAR = {"A1": "M1", "A2": "M2"}

_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_PREFIX = re.compile(r"^(EEG|ECOG|SEEG|IEEG|DBS|LFP|MEG|POL)[\s_:.-]+(?=\S)")
_COMMON_REFERENCE = re.compile(r"(?<=\S)[\s_:-]+(REF\d?|LE|AR|AV|AVG|CAR|ORG)$")
_SCALP = re.compile(
    r"(N|FP|AFP?|AFF|F|FF[CT]|F[CT]|FCC|FTT|C|T|CCP|TTP|[CT]P|CPP|TPP|P|PPO|PO|POO|O|OI|I|CB|SP)"
    r"(Z|[1-9]|10)H?"
)
_JOINED_PAIR = re.compile(
    rf"(?P<first>{_SCALP.pattern}|E[12])[:_/]?(?P<second>{_SCALP.pattern}|[AM][12])"
)

_MAX_CHANNELS = 4096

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


def check_channel_count(count: int, recording_name: object) -> None:
    if count > _MAX_CHANNELS:
        raise InputError(
            f"{recording_name} has {count:,} channels, and the limit is {_MAX_CHANNELS:,}. "
            "Export only those that you need."
        )


@lru_cache(_MAX_CHANNELS)
def electrode(name: str) -> str:
    """Return `FP1` for `EEG Fp1`, `FP1-REF` and `Fp1.` alike, and `FP1-F7` for a pair."""
    bare = _COMMON_REFERENCE.sub("", _PREFIX.sub("", name.upper().strip(" .\0")))
    parts = re.split(r"\s*[-–]\s*", bare)
    return "-".join(re.sub(r"\s", "", _PREFIX.sub("", part).strip(".")) for part in parts)


@lru_cache(_MAX_CHANNELS)
def modern_name(name: str) -> str:
    """Return the electrode, with T3 to T6 under their 10-10 names."""
    return "-".join(_OLD_NAMES.get(part, part) for part in electrode(name).split("-"))


def on_scalp(name: str) -> bool:
    """Tell whether this is a 10-05 position, or a pair that begins with one."""
    return _SCALP.fullmatch(electrode(name).split("-")[0]) is not None


def is_scalp_pair(name: str) -> bool:
    parts = electrode(name).split("-")
    return len(parts) == 2 and _on_head(parts)


def is_scalp_montage(names: Sequence[str]) -> bool:
    prefixed = [name.upper().startswith("EEG") and electrode(name).isdigit() for name in names]
    return _mostly(prefixed) or mostly_scalp_positions(names)


def are_contacts(names: Sequence[str], row: str | None = None) -> bool:
    """Tell a shaft's or a grid's contacts, as T1 to T8, from a cap's, which has a midline too.

    With `row`, such as `T`, only the names of that row are counted.
    """
    electrodes = {electrode(name).split("-")[0] for name in names}
    rows = Counter(first.rstrip("0123456789") for first in electrodes)
    longest = rows[row] if row else max(rows.values(), default=0)
    return longest > 5 and not any(first.endswith("Z") for first in electrodes)


def display_name(name: str) -> str:
    """Return a scalp position as the field writes it (`Fp1`, `FCz`), and other names unchanged."""
    parts = electrode(name).split("-")
    if not _on_head(parts):
        return name
    return "-".join(parts).replace("FP", "Fp").replace("Z", "z").replace("H", "h")


def spelt_as_pair(name: str) -> str:
    """Return the electrode, and `C3-A2` for `C3:A2`, `C3_A2`, `C3/A2` and `C3A2` too."""
    bare = electrode(name)
    match = _JOINED_PAIR.fullmatch(bare)
    return f"{match['first']}-{match['second']}" if match else bare


def _on_head(parts: Sequence[str]) -> bool:
    return all(_SCALP.fullmatch(part) or part in EARS for part in parts)


def mostly_scalp_positions(names: Sequence[str]) -> bool:
    return not are_contacts(names) and _mostly([on_scalp(name) for name in names])


def _mostly(flags: Sequence[bool]) -> bool:
    return sum(flags) > 0.6 * len(flags)


class Derivation(NamedTuple):
    picks: list[int]
    """The recording's channels that are needed."""
    matrix: Array
    """(wanted, picks): 1 for a plain channel; 1 and -1 for a pair."""


class MissingChannelError(InputError):
    def __init__(self, recording_name: str, missing: Sequence[str], present: Sequence[str]) -> None:
        super().__init__(recording_name, missing, present)
        self.recording_name, self.missing, self.present = recording_name, missing, present

    def explained(self, needed_by: str = "", rename: str = "--rename OLD={}") -> str:
        """Return the message. `rename` is how the caller's user renames a channel to `{}`."""
        first = self.missing[0]
        remedy = f"If one of them is {first}, pass {rename.format(first)}."
        pairs = [name for name in self.present if is_scalp_pair(name)]
        if containing := [
            pair for pair in pairs if modern_name(first) in modern_name(pair).split("-")
        ]:
            remedy = (
                f"A pair such as {containing[0]} does not give {first} alone. Export the recording "
                "with each electrode against one reference."
            )
        cause = (
            f"{self.recording_name} has no channel {listed(self.missing)}{needed_by}.\n"
            f"It has: {listed(self.present, 40)}."
        )
        on_page = remedy if containing else "Choose a recording that has it."
        return advise(cause, remedy, "rename", on_page=on_page)

    def __str__(self) -> str:
        return self.explained()


class ChannelIndex:
    """Finds channels and bipolar pairs by name, however a recording spells its electrodes."""

    def __init__(self, names: Sequence[str], recording_name: str) -> None:
        self._names, self._recording_name = names, recording_name
        # From the strictest spelling to the loosest. On a shaft, T3 and T7 are two contacts.
        self._lookups: list[tuple[Callable[[str], str], dict[str, list[int]]]] = []
        shaft = are_contacts(names, "T") or are_contacts(names, "P")
        keys = (str, electrode, modern_name, _modern_pair, _without_ear)
        for key in keys[:2] if shaft else keys:
            table = defaultdict(list)
            for index, name in enumerate(names):
                table[key(name)].append(index)
            self._lookups.append((key, table))
        # Of a pair that is listed twice, MNE numbers the first too, as stored predictors may.
        exact = self._lookups[0][1]
        for pair in (name[:-2] for name in names if name.endswith("-1")):
            if is_scalp_pair(pair) and (rows := exact.get(pair) or exact.get(f"{pair}-0")):
                for spelling in (pair, f"{pair}-0", display_name(pair)):
                    exact.setdefault(spelling, rows)

    def find(self, name: str) -> int | None:
        for key, table in self._lookups:
            rows = table.get(_modern_pair(name) if key is _without_ear else key(name), [])
            if len(rows) > 1:
                candidates = listed(repr(self._names[index]) for index in rows)
                cause = f"In {self._recording_name}, {name} could be any of {candidates}."
                remedy = "Give the intended channel exactly that name"
                by_option = f"{remedy}, with --rename or data.rename."
                on_page = f"{remedy}, and export the recording again."
                raise InputError(advise(cause, by_option, "rename", on_page=on_page))
            if rows:
                return rows[0]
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
        if missing := [self._missing_part(name) for name in wanted if not terms[name]]:
            raise MissingChannelError(
                self._recording_name, list(dict.fromkeys(missing)), self._names
            )
        self._warn_of_ears(terms)
        picks = sorted({index for signs in terms.values() for index in signs})
        matrix = [[terms[name].get(index, 0) for index in picks] for name in wanted]
        return Derivation(picks, np.array(matrix, dtype=float))

    def _missing_part(self, name: str) -> str:
        """Name the missing half of a pair whose other half is there."""
        for halves in _halves(name):
            absent = [half for half in halves if self.find(half) is None]
            if len(absent) == 1:
                return absent[0]
        return name

    def _warn_of_ears(self, terms: dict[str, dict[int, int]]) -> None:
        substitutes = [
            self._names[index]
            for name, signs in terms.items()
            for index in signs
            if _modern_pair(self._names[index]).partition("-")[2] in EARS
            and _modern_pair(name).partition("-")[2] not in EARS
        ]
        if substitutes:
            warn(
                f"{self._recording_name}: {listed(substitutes, 4)} are used in place of the plain "
                "electrodes, though they are referenced to the ears. Another reference than in "
                "training changes the result.",
                gravity="grave",
                heading="Some recordings may have another reference than the training data.",
            )


@lru_cache(_MAX_CHANNELS)
def _modern_pair(name: str) -> str:
    """Return the electrode or pair in today's names, in which the mastoids stand for the ears."""
    first, dash, second = modern_name(spelt_as_pair(name)).partition("-")
    return first + dash + MASTOID_BY_EAR.get(second, second)


def _without_ear(name: str) -> str:
    first, _, second = _modern_pair(name).partition("-")
    return first if second in EARS else _modern_pair(name)


def _halves(name: str) -> list[tuple[str, str]]:
    """Return each way to read `name` as a pair. The halves may hold hyphens themselves."""
    return [
        (name[:i].strip(), name[i + 1 :].strip()) for i, letter in enumerate(name) if letter in "-–"
    ]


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
            f"The unit {unit!r} is not known. Use V, mV, uV, µV or nV, or a factor such as x1000."
        )
    return factor
