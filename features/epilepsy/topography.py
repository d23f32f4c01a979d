"""From a candidate to a true or a false oscillation, by the contours of its map."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from features.arrays import Array
from features.epilepsy.candidates import CANDIDATE, Candidate, Wavelets, between, candidates
from features.epilepsy.contours import Group, highest_group, is_open_above
from features.epilepsy.transients import Parted, Pursuit

_AROUND, _SLACK = 0.1, 0.01
_CONFIRMS, _UNMASKS = 0.05, 0.3
"""The advantage that packets need, beside a closed group and where there is none."""
_ON_A_TRANSIENT = 0.8
"""The share of the threshold that will do there: noise has far fewer chances to pass it."""
_LOWEST_CONTOUR, _LOCAL = 1.5, 2.5
"""In medians: of the channel's background, and of the event's own map."""


@dataclass(frozen=True)
class Band:
    """How one kind of oscillation is sought."""

    trial_type: str
    limits: tuple[float, float]
    wavelets: Wavelets
    exponent: int
    """1 for contours of amplitude; 2 for the patent's, of power."""
    pursue: bool
    """Whether transients are told from packets, which the patent does not do."""

    @cached_property
    def lower(self) -> Wavelets:
        return replace(self.wavelets, low=self.wavelets.low / 2 ** (12 / 20))

    @cached_property
    def pursuit(self) -> Pursuit:
        return _pursuit(self.wavelets.sfreq, self.limits)


_pursuit = cache(Pursuit)


class Look(NamedTuple):
    """A map, and the group of closed contours that was found on it."""

    freqs: Array
    centres: Array
    amplitude: Array
    group: Group | None
    background: Array

    @property
    def excess(self) -> float:
        assert self.group
        return float(self.summit / self.background[self.group.row])

    @property
    def summit(self) -> float:
        assert self.group
        return float(self.amplitude[self.group.row, self.group.column])


class Verdict(NamedTuple):
    look: Look
    true: bool
    unmasked: bool = False
    """Whether the map is of the signal less a transient."""


class Surveyor:
    """Judges the candidates of one band in one channel."""

    def __init__(self, x: Array, valid: Array, band: Band, threshold: float) -> None:
        self._x, self._valid, self.band, self._threshold = x, valid, band, threshold
        self.open_above: list[Candidate] = []
        """Those judged so far whose contours run out of the top of the map."""

    @cached_property
    def candidates(self) -> list[Candidate]:
        band, least = self.band, CANDIDATE * self._threshold
        return candidates(self._x, self._valid, band.wavelets.sfreq, band.limits, least)

    def judge(self, candidate: Candidate) -> Verdict | None:
        """Return None for background, for an artefact, and for a rhythm outside the band."""
        if (excess := self._excess(candidate)) < self._least:
            return None
        look = self._look(self._x, candidate, self.band.wavelets)
        if is_open_above(look.amplitude**self.band.exponent):
            self.open_above.append(candidate)
        if look.group and look.group.inside[1].any():
            lower = self._look(self._x, candidate, self.band.lower)
            look = lower if lower.group else look
        true = self._stands_out(look)
        if not self.band.pursue:
            return Verdict(look, true)

        parted, first = self._parted(candidate, look)
        if parted.artefact or (excess < self._threshold and not parted.clear):
            return None
        if not parted.transient:
            return Verdict(look, True) if true and look.excess > self._threshold else None
        advantage = 0.0 if parted.one_peak else parted.advantage
        if true and advantage > _CONFIRMS:
            return Verdict(look, True)
        if advantage > _UNMASKS:
            again = self._look_beneath(candidate, parted, first)
            if self._stands_out(again) and again.excess > self._threshold:
                return Verdict(again, True, unmasked=True)
        return Verdict(look, False) if excess > self._threshold else None

    def shown(self, candidate: Candidate, unmasked: bool) -> Look:
        """Return the map of an event that was found before."""
        look = self._look(self._x, candidate, self.band.wavelets)
        return self._look_beneath(candidate, *self._parted(candidate, look)) if unmasked else look

    def measures(self, verdict: Verdict, candidate: Candidate) -> dict[str, Any]:
        """Those of a false ripple are of its candle within the band, above half its height."""
        freqs, centres, amplitude, group, background = verdict.look
        sfreq = self.band.wavelets.sfreq
        if verdict.true and group:
            inside = group.inside
        else:
            within = self._within(verdict.look, candidate)
            inside = within > within.max() / 2
        rows, columns = np.nonzero(inside)
        own = amplitude[inside]
        weights, summit = own**2, own.argmax()
        step = self.band.wavelets.step
        return {
            "onset": (centres[columns.min()] - step / 2) / sfreq,
            "duration": (np.ptp(centres[columns]) + step) / sfreq,
            "trial_type": self.band.trial_type if verdict.true else "false_ripple",
            "frequency": float(weights @ freqs[rows] / weights.sum()),
            "peak_time": centres[columns[summit]] / sfreq,
            "amplitude": float(own[summit]),
            "power": float(weights.mean()),
            "excess": float(own[summit] / background[rows[summit]]),
            "loops": group.loops if verdict.true and group else 0,
            "unmasked": verdict.unmasked,
        }

    @cached_property
    def _background(self) -> Array:
        return self.band.wavelets.background(self._x, between(self.candidates, self._valid))

    @property
    def _least(self) -> float:
        return self._threshold * (_ON_A_TRANSIENT if self.band.pursue else 1.0)

    @cached_property
    def _noise(self) -> float:
        return self.band.pursuit.noise(self._x[self._valid])

    def _excess(self, candidate: Candidate) -> float:
        """A glance at the candidate alone, which spares most of them a whole map."""
        wavelets = self.band.wavelets
        centres = np.arange(candidate.first, candidate.stop + 1, wavelets.step)
        amplitude = wavelets.amplitude(self._x, centres)
        look = Look(wavelets.freqs, centres, amplitude, None, self._background)
        return float((self._within(look, candidate) / self._background[:, np.newaxis]).max())

    def _parted(self, candidate: Candidate, look: Look) -> tuple[Parted, int]:
        """Return the stretch around a candidate, and its first sample."""
        reach = len(look.centres) * self.band.wavelets.step + self.band.lower.half
        first = max(candidate.peak - reach, 0)
        stretch = self._x[first : candidate.peak + reach]
        return self.band.pursuit.parted(stretch, candidate.peak - first, self._noise), first

    def _look_beneath(self, candidate: Candidate, parted: Parted, first: int) -> Look:
        begin, stop, peak = (own - first for own in candidate[:3])
        look = self._look(parted.rest, Candidate(begin, stop, peak), self.band.wavelets)
        return look._replace(centres=look.centres + first)

    def _look(self, x: Array, candidate: Candidate, wavelets: Wavelets) -> Look:
        around = round(_AROUND * wavelets.sfreq * min(1, 160 / self.band.limits[0]))
        first = min(candidate.peak - around, candidate.first - around // 3)
        last = max(candidate.peak + around, candidate.stop + around // 3)
        centres = np.arange(first, last + 1, wavelets.step)
        amplitude, freqs = wavelets.amplitude(x, centres), wavelets.freqs
        background = np.interp(freqs, self.band.wavelets.freqs, self._background)
        look = Look(freqs, centres, amplitude, None, background)
        least = (_LOWEST_CONTOUR * background) ** self.band.exponent
        allowed = self._within(look, candidate) > self._least * background[:, np.newaxis]
        return look._replace(group=highest_group(amplitude**self.band.exponent, allowed, least))

    def _within(self, look: Look, candidate: Candidate) -> Array:
        """Return the map with 0 outside the band and the candidate."""
        (low, high), slack = self.band.limits, _SLACK * self.band.wavelets.sfreq
        rows = (look.freqs >= 0.97 * low) & (look.freqs <= 1.03 * high)
        columns = (look.centres >= candidate.first - slack) & (
            look.centres <= candidate.stop + slack
        )
        return look.amplitude * np.outer(rows, columns)

    def _stands_out(self, look: Look) -> bool:
        """A burst of muscle raises the whole map, and is full of closed loops."""
        if look.group is None:
            return False
        rows = look.freqs >= self.band.limits[0]
        local = np.median(look.amplitude[rows] / look.background[rows, np.newaxis])
        return bool(look.excess > _LOCAL * local)
