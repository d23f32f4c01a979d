"""The detectors `hfo` and `spikes`, over a recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from cortiscope.detection.epilepsy_findings import EpilepsyFindings, epilepsy_summary
from cortiscope.detection.files import read_reference, read_rules
from cortiscope.detection.results import Findings, Settings
from cortiscope.detection.search import Search
from cortiscope.detection.signals import Signals, in_onset_zone
from cortiscope.io.channels import is_scalp_montage
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Event, Recording, Segment
from features.arrays import Array
from features.epilepsy.backgrounds import BackgroundLog, is_unplugged, warn_of_quiet
from features.epilepsy.hfo import HfoMethod
from features.epilepsy.kinds import FALSE, MUSCLE, kinds_of
from features.epilepsy.rates import Census
from features.epilepsy.reference import Reference, add_pathological_probability
from features.epilepsy.search import Method, PartwiseDetector, table_of
from features.epilepsy.sites import HFO_RANGED, RANGED, Criteria
from features.epilepsy.spikes import SpikeMethod, spike_method
from features.errors import InputError, errors_about, warn

_MIN_STRETCH_SECONDS = 1.0
"""The seconds of unbroken signal that give a background for epileptic events."""
_PERIOD_SECONDS = 30.0
_MIN_PERIODS = 2
_MAX_PERIODS = 24


@dataclass(frozen=True)
class _EpilepsySettings(Settings):
    onset_zone: Sequence[str] = ()
    criteria: Sequence[str] = ()
    """Such as `rate=2`."""

    threshold_factors: ClassVar = (0.6, 0.75, 0.88, 1.15, 1.35, 1.7)
    takes_onset_zone: ClassVar = True

    def _zone(self, signals: Signals) -> Array | None:
        return in_onset_zone(signals, self.onset_zone) if self.onset_zone else None


@dataclass(frozen=True)
class HfoSettings(_EpilepsySettings):
    ica: bool = False
    reference: str | None = None
    """A reference set of ripples."""
    save_reference: str | None = None
    """Where the caller will write that set, extended by this recording."""

    kind: ClassVar = "hfo"
    noun: ClassVar = "ripple"
    mark_words: ClassVar = ("hfo", "fr", "frandr", "swr")
    mark_tolerance: ClassVar = 0.02
    measures: ClassVar = {
        "frequency": "Frequency (Hz)",
        "duration": "Duration (s)",
        "amplitude": "Amplitude",
        "pathological": "Probability of being pathological",
    }

    @property
    def files(self) -> list[Path]:
        return [user_path(self.reference)] if self.reference else []

    def counted(self, events: pd.DataFrame) -> Array:
        return ~np.isin(kinds_of(events), [FALSE, MUSCLE])

    def method_for(self, signals: Signals) -> HfoMethod:
        recording = signals.electrodes
        settings = {"threshold": self.threshold, "preset": self.preset, "ica": self.ica}
        with errors_about(recording.name):
            return HfoMethod.for_signal(recording.sfreq, len(signals.names), self.band, **settings)

    def find(self, search: Search) -> Findings:
        signals, recording = search.signals, search.signals.electrodes
        zone, criteria = self._zone(signals), Criteria.of(self.criteria, HFO_RANGED)
        method = self.method_for(signals)
        reference = self._reference(recording)
        census = find_epileptic_events(search, method)
        judged = add_pathological_probability(census.events, reference, criteria.probability)
        census = replace(census, events=judged)
        if self.save_reference and zone is not None and _is_one_sided(census, zone):
            raise InputError(
                f"{recording.name} has no usable signal on one side of the onset zone, which "
                "--save-reference needs. Check --onset-zone."
            )
        details = EpilepsyFindings(signals, method, census, criteria, zone, reference)
        return _findings(details, search, method.threshold)._replace(band=method.band)

    def _reference(self, recording: Recording) -> Reference | None:
        if not (path := self.reference):
            return None
        reference = read_reference(user_path(path), usable=not self.save_reference)
        if recording.digest not in reference.recordings:
            return reference
        if self.save_reference:
            raise InputError(f"{path} already holds this recording. Leave --save-reference out.")
        raise InputError(
            f"{path} was fitted to this very recording, so its probabilities would be optimistic. "
            "Give a reference set of other patients, or leave --reference out."
        )


@dataclass(frozen=True)
class SpikeSettings(_EpilepsySettings):
    method: str = "fpcm"
    rules: str | None = None
    """A file of FPCM's rules."""
    min_channels: int | None = None
    encoding: str | None = None

    kind: ClassVar = "spikes"
    noun: ClassVar = "spike"
    mark_words: ClassVar = ("sharp", "ied", "spsw", "spk", "discharge")
    instant: ClassVar = "peak_time"
    mark_tolerance: ClassVar = 0.1
    measures: ClassVar = {"duration": "Duration (s)", "amplitude": "Amplitude"}

    @property
    def files(self) -> list[Path]:
        return [user_path(self.rules)] if self.rules else []

    def method_for(self, signals: Signals) -> SpikeMethod:
        recording = signals.electrodes
        rules = read_rules(user_path(self.rules), self.encoding) if self.rules else None
        if self.band:
            warn("--band has no effect on spikes, which are found by their shape.")
        with errors_about(recording.name):
            return spike_method(
                self.method,
                recording.sfreq,
                len(signals.names),
                scalp=is_scalp_montage(signals.names),
                rules=rules,
                min_channels=self.min_channels,
                threshold=self.threshold,
                preset=self.preset,
            )

    def find(self, search: Search) -> Findings:
        signals = search.signals
        zone, criteria = self._zone(signals), Criteria.of(self.criteria, RANGED)
        method = self.method_for(signals)
        census = find_epileptic_events(search, method)
        details = EpilepsyFindings(signals, method, census, criteria, zone, None)
        return _findings(details, search, method.threshold)


def find_epileptic_events(search: Search, method: Method) -> Census:
    """Return the epileptic events, and the seconds searched in each period of the recording."""
    recording, names = search.signals.electrodes, search.signals.names
    every_row = range(len(names))
    tables, log = [table_of([], method, every_row)], BackgroundLog()
    detector = PartwiseDetector(method, is_wanted=search.includes_any)
    for rows, part in search.parts(detector, _long_segments(recording)):
        findings = part.events.on_rows(rows)
        if findings.events:
            tables.append(table_of(findings.events, method, every_row))
        log.add(findings.backgrounds)
    quiet = log.quiet_stretches()
    warn_of_quiet(quiet, names, method.by_level, f"{recording.name}: ")
    for stretch in quiet:
        if stretch.unplugged:
            search.leave_out(stretch.row, (stretch.onset, stretch.end))
    events = pd.concat(tables)
    events = events[search.includes(events["onset"].to_numpy())]
    events = events[~is_unplugged(quiet, *events[["channel", "peak_time"]].to_numpy().T)]
    events = events.sort_values(["onset", "channel", "frequency"], ignore_index=True)
    events["channel"] = np.array(names, dtype=object)[events["channel"].to_numpy()]
    periods = int(np.clip(recording.duration // _PERIOD_SECONDS, _MIN_PERIODS, _MAX_PERIODS))
    edges = np.linspace(0, recording.duration, periods + 1)
    seconds = np.diff(search.seconds_before(edges))
    return Census(events, names, seconds, edges, quiet, log.ripple_band(names))


def _findings(details: EpilepsyFindings, search: Search, threshold: float) -> Findings:
    if details.zone is not None and _is_one_sided(details.census, details.zone):
        warn("No usable signal lies on one side of the onset zone, so it is not compared.")
        details = details._replace(zone=None)
    summary = epilepsy_summary(details, search.during)
    census = details.census
    quiet = [
        Event(onset, end - onset, f"{'unplugged' if unplugged else 'quiet'} {census.names[row]}")
        for row, onset, end, _, unplugged in census.quiet
    ]
    return Findings([census.events], summary, threshold, details, remarks=quiet)


def _is_one_sided(census: Census, zone: Array) -> bool:
    return not (census.seconds[zone].any() and census.seconds[~zone].any())


def _long_segments(recording: Recording) -> list[Segment]:
    segments, min_samples = recording.source.segments, _MIN_STRETCH_SECONDS * recording.sfreq
    long = [segment for segment in segments if segment.stop - segment.first >= min_samples]
    if not long:
        raise InputError(
            f"{recording.name} has no unbroken stretch of {_MIN_STRETCH_SECONDS:g} s, the least "
            "that is needed to estimate the background. Give a longer recording."
        )
    if short := len(segments) - len(long):
        warn(
            f"{recording.name}: {short} stretches of under {_MIN_STRETCH_SECONDS:g} s are not "
            "searched.",
            gravity="minor",
        )
    return long
