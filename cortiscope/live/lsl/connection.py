"""One LSL inlet: its first seconds, by which it is described and vetted, and then the rest."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.amplitude import with_unit
from cortiscope.io.channels import check_channels
from cortiscope.io.formats.shared import FIELDS, stream_channels
from cortiscope.io.recording import Channel, Recording, Segment
from cortiscope.io.samples import Fetched
from cortiscope.io.wording import counted
from cortiscope.live.loop.events import Pace
from cortiscope.live.lsl.clock import first_pace
from cortiscope.live.lsl.library import pylsl
from features.arrays import Array
from features.errors import InputError, warn

_PROBE_SECONDS, _FEWEST_PROBED, _TIMEOUT = 2.0, 16, 5.0
_BUFFER_SECONDS, _PULLED_VALUES = 360, 2**17
_DOUBTFUL_RATE, _WRONG_RATE = 0.01, 0.05
_MOST_JITTER, _MOST_JUMPS = 0.5, 4.0


class Wanted(NamedTuple):
    """The options of a command that reads a recording."""

    sfreq: float | None
    unit: str | None
    rename: Mapping[str, str]
    channels: Sequence[str]


class Pulled(NamedTuple):
    samples: Array
    """(channels, samples), as they were sent."""
    stamps: Array
    arrived: float


class LostError(Exception):
    """The outlet has closed, or cannot be reached."""


class Connection:
    def __init__(
        self, info: Any, wanted: Wanted, wait: float, cancelled: Callable[[], bool] = lambda: False
    ) -> None:
        lsl, self.info, self.name = pylsl(), info, f"LSL stream {info.name()!r}"
        self._check_header(wanted)
        self._most = max(_PULLED_VALUES // info.channel_count(), 1)
        # liblsl's own recovery would go on in silence with an outlet whose channels have changed.
        self._inlet = lsl.StreamInlet(info, _BUFFER_SECONDS, recover=False, as_numpy=True)
        try:
            self._inlet.open_stream(_TIMEOUT)
            full = self._inlet.info(_TIMEOUT)
        except (lsl.util.LostError, lsl.util.TimeoutError) as error:
            raise LostError from error
        self._correction: float | None = None
        self.correction()
        self.probe = self._probed(wait, wanted.sfreq or info.nominal_srate(), cancelled)
        self.correction(1.0)
        self.stamps = np.concatenate([own.stamps for own in self.probe])
        self.pace, sfreq = self._paced(wanted.sfreq)

        samples, channels = np.hstack([own.samples for own in self.probe]), self._channels(full)
        source = Fetched(
            lambda first, stop, rows: samples[rows, first:stop],
            self.name,
            sfreq,
            [Segment(0, samples.shape[1], 0.0)],
            range(len(channels)),
        )
        whole = with_unit(Recording(self.name, channels, source), wanted.unit)
        whole = whole.renamed(wanted.rename)
        self.rows = list(range(len(channels)))
        if wanted.channels:
            self.rows = whole.derivation(wanted.channels).picks
        self.recording = whole.pick(self.rows)

    def pull(self, timeout: float) -> Pulled | None:
        """Wait for one sample, and take all that there are."""
        try:
            samples, stamps = self._inlet.pull_chunk(timeout, self._most, min_samples=1)
        except pylsl().util.LostError as error:
            raise LostError from error
        if not len(stamps):
            return None
        return Pulled(samples.T.astype(float, order="C"), stamps.copy(), pylsl().local_clock())

    def correction(self, timeout: float = 0.0) -> float | None:
        """Return what takes the sender's clock to this machine's. liblsl keeps it up to date."""
        try:
            self._correction = self._inlet.time_correction(timeout)
        except (pylsl().util.TimeoutError, pylsl().util.LostError):
            return self._correction
        return self._correction

    def close(self) -> None:
        self._inlet = None  # pylsl disconnects only in its destructor.

    def _check_header(self, wanted: Wanted) -> None:
        if self.info.channel_format() == pylsl().cf_string or not self.info.channel_count():
            raise InputError(
                f"{self.name} carries text, such as markers, where samples of a signal were "
                "expected. Give the name of the amplifier's stream."
            )
        check_channels(self.info.channel_count(), self.name)
        if not wanted.sfreq and not 1 <= self.info.nominal_srate() <= 1e6:
            raise InputError(
                f"{self.name} has an irregular rate, where a regular one was expected. "
                "If it is in fact sampled evenly, give its rate with --sfreq."
            )

    def _probed(self, wait: float, sfreq: float, cancelled: Callable[[], bool]) -> list[Pulled]:
        probe, count, deadline = list[Pulled](), 0, time.monotonic() + wait
        while count < max(_PROBE_SECONDS * sfreq, _FEWEST_PROBED):
            if cancelled():
                raise LostError
            if time.monotonic() > deadline:
                if count >= _FEWEST_PROBED:
                    break
                raise InputError(
                    f"{self.name} is there, but sent {counted(count, 'sample')} in {wait:g} s, "
                    f"where {sfreq:g} a second were expected. Start the amplifier's acquisition."
                )
            if pulled := self.pull(0.1):
                if not probe:
                    deadline = time.monotonic() + max(wait, 2 * _PROBE_SECONDS)
                probe.append(pulled)
                count += len(pulled.stamps)
        return probe

    def _paced(self, given: float | None) -> tuple[Pace, float]:
        """Return the pace of the stamps, and the rate. A stated one holds if they bear it out."""
        stated = self.info.nominal_srate()
        sfreq = given or stated
        pace = first_pace(self.stamps)
        span = len(self.stamps) * pace.period if pace else 0.0
        if not pace or pace.jitter > _MOST_JITTER or len(pace.steps) > _MOST_JUMPS * max(span, 1):
            raise InputError(
                f"{self.name} has irregular timestamps, where one every {1000 / sfreq:.3g} ms was "
                "expected. Check the amplifier's link, and the program that sends it."
            )
        doubt = pace.jitter / span
        error, measured = abs(sfreq * pace.period - 1) - doubt, f"{1 / pace.period:.4g} Hz"
        if error > _WRONG_RATE and given != stated:
            remedy = f"If the amplifier's rate is sure, pass --sfreq {stated:g}; else the true one."
            raise InputError(
                f"{self.name} comes at about {measured}, where {sfreq:g} Hz was expected. "
                + (remedy if stated else "Give the true rate with --sfreq.")
            )
        if error > _DOUBTFUL_RATE:
            warn(f"{self.name} is taken to be at {sfreq:g} Hz, but its timestamps give {measured}.")
        # A short, jittered probe tells the period less well than the amplifier does.
        return (pace._replace(period=1 / sfreq) if error < 0 else pace), sfreq

    def _channels(self, full: Any) -> tuple[Channel, ...]:
        described, entry = [], full.desc().child("channels").child("channel")
        while not entry.empty():
            described.append([entry.child_value(field) for field in FIELDS])
            entry = entry.next_sibling("channel")
        return stream_channels(self.name, full.channel_count(), full.type(), described)
