"""What every reader is given, and the steps that several share."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from cortiscope.io.channel_types import channel_type, infer_types, is_read_as_voltage
from cortiscope.io.channels import (
    BRAIN_TYPES,
    MICROVOLT,
    check_channel_count,
    is_scalp_pair,
    microvolts_in,
)
from cortiscope.io.paths import check_reachable
from cortiscope.io.recording import Channel, Event
from cortiscope.io.timeline import WITH_SFREQ
from cortiscope.io.wording import joined, listed
from features.arrays import Array
from features.errors import InputError, advise, warn

REJECTED_TRIAL = "BAD_rejected trial"
# Such as `?V` or `.V`, a µ lost to another encoding: no unit is stated, so the user may give one.
_NO_UNIT = re.compile(r"|[?_]+|([^a-z0-9]|[^\x00-\x7f]){1,3}V|n/?a|a\.?u\.?|none|unknown", re.I)
LSL_FIELDS = ("label", "unit", "type", "scaling_factor")
# MNE-LSL states a unit as its power of ten.
_UNIT_BY_POWER = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}


class NoRateError(InputError):
    """Neither the file nor the user gives the sampling rate."""


class ReadRequest(NamedTuple):
    path: Path
    sfreq: float | None = None
    series: str | None = None
    encoding: str | None = None

    def rate(self) -> float:
        """Return the user's rate, for a file that states none."""
        if self.sfreq is None:
            cause = f"{self.path} does not state its sampling rate."
            raise NoRateError(advise(cause, f"Give it {WITH_SFREQ}.", "sfreq"))
        return self.sfreq

    def choose(self, offered: Collection[str], likely: Sequence[str]) -> str:
        """Return the series that was asked for, or else the only `likely` one."""
        remedy = "with --series, or in the manifest's series column"
        if self.series is None:
            if len(likely) != 1:
                cause = f"{self.path} holds several signals: {listed(likely or offered)}."
                choices = dict.fromkeys([*likely, *offered])
                raise InputError(advise(cause, f"Choose one {remedy}.", "series", choices))
            return likely[0]
        parts = {name: re.split("[/.]", name.lower()) for name in offered}
        named = (
            [name for name in offered if name == self.series]
            or [name for name in offered if self.series.lower() == parts[name][-1]]
            or [name for name in offered if self.series.lower() in parts[name]]
        )
        if len(named) != 1:
            cause = f"{self.path} has no single signal {self.series!r}."
            remedy = f"Choose one of {listed(offered)} {remedy}."
            raise InputError(advise(cause, remedy, "series", offered))
        return named[0]


class Hdf5Matrix(NamedTuple):
    """A matrix in an HDF5 file, which is open only while it is read."""

    file: str
    name: str
    shape: tuple[int, ...]
    time_first: bool

    @classmethod
    def of(cls, dataset: Any, time_first: bool) -> Self:
        return cls(
            str(Path(dataset.file.filename).absolute()), dataset.name, dataset.shape, time_first
        )

    @property
    def channels(self) -> int:
        return (*self.shape, 1)[self.time_first]

    def read(self, first: int, stop: int) -> Array:
        """Return (channels, samples)."""
        import h5py

        with h5py.File(self.file, "r") as file:
            data = file[self.name]
            return np.atleast_2d(data[first:stop].T if self.time_first else data[:, first:stop])


def make_channel(name: str, kind: str, stated: str, gain: float = 1.0) -> Channel:
    """`gain` takes the source's numbers to the `stated` unit."""
    if (factor := microvolts_in(stated)) is not None:
        return Channel(name, kind, MICROVOLT, stated, gain * factor)
    if is_read_as_voltage(name, kind) and _NO_UNIT.fullmatch(stated):
        return Channel(name, kind, MICROVOLT, "", gain)
    return Channel(
        name, "misc" if kind in (*BRAIN_TYPES, "unknown") else kind, stated, stated, gain
    )


def make_channels(
    recording_name: object,
    names: Sequence[str],
    units: Sequence[str] | str = "",
    gains: Sequence[float] | None = None,
    kinds: Sequence[str | None] | None = None,
) -> tuple[Channel, ...]:
    """Return channels with unique names. One with no entry in `kinds` is typed by its name."""
    check_channel_count(len(names), recording_name)
    units = [units] * len(names) if isinstance(units, str) else units
    kinds = kinds or [None] * len(names)
    guesses = iter(infer_types([name for name, kind in zip(names, kinds, strict=True) if not kind]))
    types = [kind or next(guesses) for kind in kinds]
    return tuple(
        map(
            make_channel,
            unique_names(names, recording_name),
            types,
            units,
            gains or [1.0] * len(names),
        )
    )


def numbered_names(count: int) -> list[str]:
    return [str(row + 1) for row in range(count)]


def unique_names(names: Sequence[str], recording_name: object) -> list[str]:
    """Number the channels that share a name, as MNE does. A pair's first keeps the plain name."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    taken = set(names)
    result = []
    for name in names:
        if name in repeated and (name in result or not is_scalp_pair(name)):
            numbers = range(is_scalp_pair(name), len(taken) + 2)
            candidates = (f"{name}-{number}" for number in numbers)
            name = next(candidate for candidate in candidates if candidate not in taken)
            taken.add(name)
        result.append(name)
    # CHB-MIT has empty inputs called `-`, and one pair twice.
    if repeated := [name for name in repeated if name.strip("-.") and not is_scalp_pair(name)]:
        warn(
            f"{recording_name} has several channels called {joined(repeated, most=4)}. They are "
            f"numbered, as in {result[list(names).index(repeated[0])]}: to use one under the plain "
            "name, rename it."
        )
    return result


def decoded(text: bytes) -> str:
    """Return a header's text, which should be UTF-8. Older amplifiers write Latin-1."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def events_within(events: Iterable[Event], end: float) -> list[Event]:
    """Return the events that touch a recording of `end` seconds, trimmed to it, in order."""
    inside = []
    for onset, duration, label in events:
        if onset <= end and onset + duration >= 0:
            if onset < 0 or onset + duration > end:
                duration = round(min(onset + duration, end) - max(onset, 0.0), 6)
            inside.append(Event(round(max(onset, 0.0), 6), duration, label))
    return sorted(inside, key=lambda event: event[:2])


def refuse_transposed(recording_name: object, channels: int, samples: int, layout: str) -> None:
    if channels > samples:
        raise InputError(
            f"{recording_name} would have {channels:,} channels of {samples:,} samples. "
            f"Save it transposed, {layout}."
        )


def warn_of_no_range(path: Path, names: Sequence[str]) -> None:
    warn(
        f"{path} gives no range for {joined(names, 'or', 6)}, so their amplitudes are in an "
        "unknown unit. Leave them out, or export the file again."
    )


def no_samples_error(path: Path) -> InputError:
    return InputError(f"{path} has a header but no samples. Copy or export it again.")


def require_data_file(path: Path, recording_name: object) -> Path:
    """Return a data file that a header names, if it is there."""
    check_reachable(path)
    if not path.is_file():
        raise InputError(
            f"{recording_name} is only a header: its data file {path.name} is missing from "
            f"{path.parent}. Copy it there."
        )
    return path


def stream_channels(
    recording_name: object, count: int, kind: str, described: Sequence[Sequence[str]]
) -> tuple[Channel, ...]:
    """Return the channels of an LSL stream, whether on the network or in an XDF file.

    `described` has the `LSL_FIELDS` of each channel, and `kind` is the type of the whole stream.
    """
    if len(described) != count:
        if described:
            warn(
                f"{recording_name} has {count} channels but names {len(described)}, so the names "
                "are ignored."
            )
        described = [[""] * len(LSL_FIELDS)] * count
    rows = ([cell.strip() for cell in row] for row in described)
    labels, units, types, factors = zip(*rows, strict=True)
    names = [label or number for label, number in zip(labels, numbered_names(count), strict=True)]
    # Many devices call every channel EEG, so that type is left to the name.
    kinds = [channel_type(stated or kind) for stated in types]
    channels = make_channels(
        recording_name,
        names,
        [_UNIT_BY_POWER.get(unit, unit) for unit in units],
        [stream_number(factor, "scaling_factor", recording_name) or 1.0 for factor in factors],
        [None if guess == "eeg" else guess for guess in kinds],
    )
    # A trigger's codes are no volts, though MNE-LSL gives them the power 0 too.
    return tuple(
        Channel(channel.name, channel.type, "")
        if channel.type == "stim" and unit in _UNIT_BY_POWER
        else channel
        for channel, unit in zip(channels, units, strict=True)
    )


def stream_number(text: str, key: str, recording_name: object) -> float:
    """Return a number of a stream's description, or 0 if it has none.

    Senders in C++ write it with the decimal mark of their computer's language.
    """
    with suppress(ValueError):
        if math.isfinite(number := float(text.strip().replace(",", ".") or 0)):
            return number
    raise InputError(
        f"{recording_name} has the {key} {text[:40]!r}, which is not a number. Correct the "
        "program that sends the stream."
    )
