"""EDF and BDF. MNE reads the samples; their units, rates and gaps come from the header.

MNE takes any unit but `uV`, `µV` and `mV` for volts, and joins the records of an EDF+D file across
its gaps. Its rate passes over a trigger channel, though that may be the fastest. It needs a file of
mixed rates whole, so it is given one rate at a time.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import mne

from cortiscope.io.channels.names import infer_types
from cortiscope.io.channels.units import MU_IN_SHIFT_JIS, from_latin1
from cortiscope.io.formats.edf_header import Header, Signal, read_header
from cortiscope.io.formats.shared import Request, channel_of, unique
from cortiscope.io.mne_files import events_of, quiet, samples_of
from cortiscope.io.recording import Channel, Recording, Segment, Source
from cortiscope.io.sources import Fetched, MixedRates
from cortiscope.io.wording import listed
from features.errors import InputError, warn

_SCALED_BY_MNE = {"uV": 1e-6, "µV": 1e-6, f"{MU_IN_SHIFT_JIS}V": 1e-6, "mV": 1e-3}


def read_edf(request: Request) -> Recording:
    path = request.path
    header = read_header(path)
    if not header.signals:
        raise InputError(
            f"{path} holds annotations only. Give the file that has the signals; this one can go "
            "in a manifest's events column."
        )
    raw = _open(header)
    names, sizes = raw.ch_names, [signal.samples for signal in header.signals]
    unique([signal.label for signal in header.signals], path)
    channels = tuple(map(_channel, names, infer_types(names), header.signals))
    pairs = zip(channels, header.signals, strict=True)
    if unscaled := [own.name for own, signal in pairs if own.unit and not signal.scaled]:
        warn(
            f"{path} gives no range for {listed(unscaled, 6)}, so their amplitudes are in an "
            "unknown unit. Leave them out, or export the file again."
        )

    def part(size: int) -> Source:
        others = [name for name, own in zip(names, sizes, strict=True) if own != size]
        opened: Callable[[], Any] = cache(lambda: _open(header, others) if others else raw)
        return Fetched(
            lambda *span: samples_of(opened(), *span),
            str(path),
            size / header.seconds,
            [Segment(run.first * size, run.stop * size, run.onset) for run in header.runs],
            range(sizes.count(size)),
        )

    rates = list(dict.fromkeys(sizes))
    source, *more = parts = [part(size) for size in rates]
    if more:
        places = [
            (rates.index(size), sizes[:row].count(size), channels[row].type == "stim")
            for row, size in enumerate(sizes)
        ]
        source = MixedRates(parts, places)
    events = header.events if len(header.runs) > 1 else events_of(raw.annotations)
    return Recording(str(path), channels, source, (path,), events, header.clock)


def _channel(name: str, kind: str, signal: Signal) -> Channel:
    stated = from_latin1(signal.unit)
    if name.lower() in ("status", "trigger"):  # MNE leaves these unscaled
        return Channel(name, "stim", "", stated)
    return channel_of(name, kind, stated, 1 / _SCALED_BY_MNE.get(signal.unit, 1.0))


def _open(header: Header, exclude: Sequence[str] = ()) -> Any:
    reader = mne.io.read_raw_bdf if header.bdf else mne.io.read_raw_edf
    options = {"exclude": list(exclude), "exclude_after_unique": True}
    with quiet():
        try:
            return reader(header.path, **options)
        except Exception as error:
            if not isinstance(error.__cause__, UnicodeDecodeError):
                raise
            # Annotations should be UTF-8, but older amplifiers write Latin-1.
            return reader(header.path, encoding="latin1", **options)
