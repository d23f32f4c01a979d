"""Ripples and fast ripples, told from the ringing of spikes (Weiss et al., US 12,390,143)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import signal
from threadpoolctl import threadpool_limits

from features.arrays import Array
from features.compiled import in_parallel
from features.epilepsy.artefacts import FEWEST_CHANNELS, Hum, muscle_in, near_harmonic, without_hum
from features.epilepsy.candidates import Candidate, Wavelets
from features.epilepsy.coupling import WAVES, SlowWaves, transitions
from features.epilepsy.discharges import discharges_near
from features.epilepsy.reference import Reference
from features.epilepsy.search import search_array, searchable
from features.epilepsy.topography import Band, Surveyor, Verdict
from features.errors import InputError, check_choice, warn
from features.oscillations.inputs import as_signals, check_at_least, checked_band

RIPPLES, FAST_RIPPLES = (80.0, 250.0), (250.0, 500.0)
SAMPLES_IN_A_CYCLE = 2.5
_WORKING_RATE, _LONGEST, _STEADY = 2000.0, 0.6, 0.15
_NEIGHBOURS = 6
_SLACK = 0.95
"""Of the band's lower edge, for the mean frequency of an event whose summit is on it."""


class Finding(NamedTuple):
    measures: dict[str, Any]
    verdict: Verdict
    band: Band


@dataclass(frozen=True)
class HfoMethod:
    sfreq: float
    band: tuple[float, float]
    threshold: float = 5.0
    preset: str = "default"
    ica: bool = False

    part: ClassVar[float] = 120.0
    margin: ClassVar[float] = 8.5
    clearance: ClassVar[float] = 0.02

    @classmethod
    def for_signal(cls, sfreq: float, rows: int, band: Any = None, **settings: Any) -> Self:
        """Refuse a band that the rate cannot hold. With none, fast ripples are optional."""
        low, high = (RIPPLES[0], FAST_RIPPLES[1]) if band is None else checked_band(band)
        most = sfreq / SAMPLES_IN_A_CYCLE
        if band is None and high > most:
            high = RIPPLES[1]
            if high <= most:
                warn(f"Fast ripples are not sought: {_needs(FAST_RIPPLES, sfreq)}.")
        if high > most:
            remedy = "Give a faster recording"
            remedy += f", or a band of {low:g} to {int(most)} Hz" * (most >= 1.5 * low)
            raise InputError(f"Ripples cannot be sought: {_needs((low, high), sfreq)}. {remedy}.")
        if not 40 <= low < high / 1.2 or high > 800:
            raise InputError(
                f"The band must lie within 40 to 800 Hz, and end at least a fifth above its start, "
                f"unlike {low:g} to {high:g} Hz. For slower rhythms, use detect oscillations."
            )
        method = cls(sfreq, (low, high), **{k: v for k, v in settings.items() if v is not None})
        check_at_least("The threshold", method.threshold, 2)
        check_choice("The preset", method.preset, ("default", "paper"))
        if method.ica and rows < FEWEST_CHANNELS:
            raise InputError(f"ICA needs {FEWEST_CHANNELS} channels or more. Leave it out.")
        return method

    @property
    def jointly(self) -> bool:
        return self.ica

    @property
    def measures(self) -> Mapping[str, type]:
        own = dict.fromkeys(["peak_time", "amplitude", "power", "excess"], float)
        marks = {"loops": int, "unmasked": bool, "reflex": bool, "rode_on": str}
        phasors = {f"{wave}_{part}": float for wave in WAVES for part in ("phase", "strength")}
        return own | marks | phasors

    @property
    def factor(self) -> int:
        return max(int(self.sfreq / _WORKING_RATE + 1e-6), 1)

    @cached_property
    def bands(self) -> list[Band]:
        (low, high), sfreq, paper = self.band, self.sfreq / self.factor, self.preset == "paper"
        edge, bands, style = RIPPLES[1], [], (1 + paper, not paper)
        if low < edge / 1.1:
            top = min(high, edge) if high > 1.1 * edge else high
            ceiling = min(0.96 * top if paper else 1.35 * top, 0.47 * sfreq)
            bands.append(
                Band("ripple", (low, top), Wavelets(sfreq, low / 1.6, ceiling, 7, 5), *style)
            )
        if high > 1.1 * edge:
            bottom = edge if bands else low
            wavelets = Wavelets(sfreq, 0.76 * bottom, min(1.2 * high, 0.47 * sfreq), 10, 4)
            bands.append(Band("fast_ripple", (bottom, high), wavelets, *style))
        return bands

    def find(self, x: Array, valid: Array) -> list[dict[str, Any]]:
        events = self._in_rows(x, valid)
        if not self.ica:
            return events
        kept = self._in_rows(x - muscle_in(x, valid, self.sfreq), valid)
        gone = [own for own in events if not any(_overlap(own, other) for other in kept)]
        no_phasors = {name: np.nan for name in self.measures if name.startswith(tuple(WAVES))}
        marks = {"trial_type": "false_ripple", "rode_on": "muscle", **no_phasors}
        return kept + [own | marks for own in gone]

    def prepared(self, x: Array, valid: Array) -> tuple[Array, Array, list[Hum]]:
        """Return one channel at the working rate and without mains hum."""
        if self.factor > 1:
            x = signal.resample_poly(x - x.mean(), 1, self.factor, padtype="line")
        x, hums = without_hum(x, self.sfreq / self.factor, self.bands[-1].wavelets.high)
        return x, valid[:: self.factor], hums

    def findings(self, x: Array, valid: Array, hums: Sequence[Hum]) -> list[Finding]:
        """Survey a prepared channel. Contours open at the top of one band call on the next."""
        sfreq, found = self.sfreq / self.factor, list[Finding]()
        reflexes: list[Candidate] = []
        for band in self.bands:
            surveyor = Surveyor(x, valid, band, self.threshold)
            own = surveyor.candidates
            called = [
                a for a in reflexes if not any(b.first < a.stop and a.first < b.stop for b in own)
            ]
            reflexes = surveyor.open_above
            for candidate in own + called:
                if candidate.stop - candidate.first > _LONGEST * sfreq:
                    continue
                if (verdict := surveyor.judge(candidate)) is None:
                    continue
                measures = surveyor.measures(verdict, candidate) | {"reflex": candidate in called}
                within = measures["frequency"] >= _SLACK * self.band[0]
                if within and not _is_hum(measures, hums):
                    found.append(Finding(measures, verdict, band))
        return list(_distinct(found))

    def _in_rows(self, x: Array, valid: Array) -> list[dict[str, Any]]:
        rows = searchable(valid, self.sfreq).tolist()

        def search(row: int) -> list[dict[str, Any]]:
            prepared = self.prepared(x[row], valid[row])
            found = self.findings(*prepared)
            context = _contexts(prepared[0], self.sfreq / self.factor, found)
            return [
                own.measures | more | {"channel": row}
                for own, more in zip(found, context, strict=True)
            ]

        with threadpool_limits(1):  # The channels are what runs side by side.
            return [event for own in in_parallel(search, rows) for event in own]


def detect_hfo(
    x: Any,
    sfreq: float,
    *,
    band: tuple[float, float] | None = None,
    channels: Sequence[Any] | None = None,
    threshold: float | None = None,
    preset: str | None = None,
    ica: bool = False,
    reference: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Return a row for each ripple, fast ripple and false ripple of (channels, samples).

    `threshold` is in medians of the background at the event's own frequency. `reference` is a
    saved reference set, as `json.load` gives it.
    """
    signals, names = as_signals(x, sfreq, channels)
    method = HfoMethod.for_signal(
        sfreq, len(signals), band, threshold=threshold, preset=preset, ica=ica
    )
    if signals.shape[1] < sfreq:
        raise InputError("x is too little background to judge a ripple by. Give 1 s or more.")
    given = None if reference is None else Reference.of(reference)
    return judged(search_array(method, signals, names), given)


def judged(events: pd.DataFrame, reference: Reference | None = None) -> pd.DataFrame:
    """Add the phase cluster on the slowest wave that each event rode on, and its probability."""
    clusters = np.full(len(events), None, dtype=object)
    for wave in reversed(WAVES):
        known = events[f"{wave}_phase"].notna().to_numpy()
        clusters[known] = transitions(events[f"{wave}_phase"].to_numpy()[known])
    probability = (reference or Reference.unvalidated()).probability(events)
    return events.assign(phase_cluster=clusters, pathological=probability)


def _needs(band: tuple[float, float], sfreq: float) -> str:
    return (
        f"{band[0]:g} to {band[1]:g} Hz needs a sampling rate of "
        f"{SAMPLES_IN_A_CYCLE * band[1]:g} Hz or more, and this is {sfreq:g} Hz"
    )


def _overlap(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    return bool(
        one.get("channel") == other.get("channel")
        and one["onset"] < other["onset"] + other["duration"]
        and other["onset"] < one["onset"] + one["duration"]
    )


def _is_hum(event: Mapping[str, Any], hums: Sequence[Hum]) -> bool:
    """What is left where hum swells or stops is smaller than the hum itself."""
    frequency = event["frequency"]
    near = [own.at(event["peak_time"]) for own in hums if abs(own.frequency / frequency - 1) < 0.25]
    steady = event["duration"] > _STEADY and near_harmonic(frequency, 0.02 * frequency)
    return steady or event["amplitude"] < max(near, default=0)


def _distinct(found: list[Finding]) -> Iterator[Finding]:
    """One event may be met by two candidates, or from both bands. A true one prevails."""
    found = sorted(found, key=lambda own: own.measures["onset"])
    for index, own in enumerate(found):
        near = range(max(index - _NEIGHBOURS, 0), min(index + _NEIGHBOURS + 1, len(found)))
        if not any(_yields_to(own, found[other], other < index) for other in near):
            yield own


def _yields_to(own: Finding, other: Finding, wins_ties: bool) -> bool:
    a, b = own.measures, other.measures
    if not _overlap(a, b):
        return False
    if own.verdict.true != other.verdict.true:
        return other.verdict.true and (
            own.band is other.band or a["frequency"] > b["frequency"] / 1.5
        )
    alike = not own.verdict.true or abs(np.log(a["frequency"] / b["frequency"])) < 0.2
    return alike and (a["amplitude"], False) < (b["amplitude"], wins_ties)


def _contexts(x: Array, sfreq: float, found: Sequence[Finding]) -> Iterator[dict[str, Any]]:
    """Yield what each event rode on. A spike rings in all but the slowest band."""
    if not found:
        return
    centres = np.array([round(own.measures["peak_time"] * sfreq) for own in found])
    waves = SlowWaves(x, sfreq)
    for own, spike in zip(found, discharges_near(x, sfreq, centres), strict=True):
        look, context, under = own.verdict.look, {}, ["spike"] * bool(spike)
        if own.verdict.true and look.group:
            during = look.group.inside.any(axis=0)
            times, amplitudes = look.centres[during] / sfreq, look.amplitude[look.group.row, during]
            for wave in list(WAVES)[: 1 if spike else None]:
                if (phasor := waves.phasor(wave, times, amplitudes)) is not None:
                    under.append(wave)
                    context[f"{wave}_phase"] = float(np.degrees(np.angle(phasor)) % 360)
                    context[f"{wave}_strength"] = abs(phasor)
        yield context | {"rode_on": "+".join(under) or "background"}
