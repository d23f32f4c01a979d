"""What every reader is given, and the steps that several share."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from cortiscope.io.channels.names import BRAIN_TYPES, infer_types
from cortiscope.io.channels.units import MICROVOLT, microvolts_in
from cortiscope.io.limits import check_channels
from cortiscope.io.recording import Channel
from cortiscope.io.wording import listed
from features.errors import InputError, warn


class NoRateError(InputError):
    pass


class Request(NamedTuple):
    path: Path
    sfreq: float | None = None
    series: str | None = None

    def rate(self) -> float:
        """For a file that states none."""
        if self.sfreq is None:
            raise NoRateError(
                f"{self.path} does not state its sampling rate. "
                "Give it with --sfreq, or in the manifest's sfreq column."
            )
        return self.sfreq

    def choose(self, found: Collection[str], likely: Sequence[str]) -> str:
        """Return the series that was asked for, or else the only `likely` one."""
        remedy = "with --series, or in the manifest's series column"
        if self.series is None:
            if len(likely) != 1:
                raise InputError(
                    f"{self.path} holds several signals: {listed(likely or found)}. "
                    f"Choose one {remedy}."
                )
            return likely[0]
        parts = {name: re.split("[/.]", name.lower()) for name in found}
        named = (
            [name for name in found if name == self.series]
            or [name for name in found if self.series.lower() == parts[name][-1]]
            or [name for name in found if self.series.lower() in parts[name]]
        )
        if len(named) != 1:
            raise InputError(
                f"{self.path} has no single signal {self.series!r}. "
                f"Choose one of {listed(found)} {remedy}."
            )
        return named[0]


def channel_of(name: str, kind: str, stated: str, gain: float = 1.0) -> Channel:
    """`gain` takes the source's numbers to the `stated` unit."""
    if (factor := microvolts_in(stated)) is not None:
        return Channel(name, kind, MICROVOLT, stated, gain * factor)
    voltage = kind in (*BRAIN_TYPES, "unknown")
    # Such as `?V`, a µ lost to ASCII, or `n/a`: no unit is stated, so the user may give one.
    if voltage and re.fullmatch(r"|[?_]+V?|n/?a|a\.?u\.?|none|unknown", stated, re.I):
        return Channel(name, kind, MICROVOLT, "", gain)
    return Channel(name, "misc" if voltage else kind, stated, stated, gain)


def channels_of(
    owner: object,
    names: Sequence[str],
    units: Sequence[str] | str = "",
    gains: Sequence[float] | None = None,
    kinds: Sequence[str | None] | None = None,
) -> tuple[Channel, ...]:
    """A channel with no kind is typed by its name."""
    check_channels(len(names), owner)
    units = [units] * len(names) if isinstance(units, str) else units
    kinds = kinds or [None] * len(names)
    guesses = iter(infer_types([name for name, kind in zip(names, kinds, strict=True) if not kind]))
    types = [kind or next(guesses) for kind in kinds]
    return tuple(map(channel_of, unique(names, owner), types, units, gains or [1.0] * len(names)))


def numbered(count: int) -> list[str]:
    return [str(row + 1) for row in range(count)]


def unique(names: Sequence[str], owner: object) -> list[str]:
    """Number the channels that share a name, as MNE does."""
    twice, taken, result = [name for name, n in Counter(names).items() if n > 1], set(names), []
    for name in names:
        if name in twice:
            name = next(own for n in range(len(taken) + 1) if (own := f"{name}-{n}") not in taken)
            taken.add(name)
        result.append(name)
    if twice:
        warn(
            f"{owner} has several channels called {listed(twice, 4)}. They are numbered, as in "
            f"{result[list(names).index(twice[0])]}: to use one under the plain name, rename it."
        )
    return result


def refuse_transposed(owner: object, channels: int, samples: int, layout: str) -> None:
    if channels > samples:
        raise InputError(
            f"{owner} would have {channels:,} channels of {samples:,} samples. "
            f"Save it transposed, {layout}."
        )


def need(path: Path, owner: object) -> Path:
    """Return a data file that a header names, if it is there."""
    if not path.is_file():
        raise InputError(
            f"{owner} is only a header: its data file {path.name} is missing from {path.parent}. "
            "Copy it there."
        )
    return path
