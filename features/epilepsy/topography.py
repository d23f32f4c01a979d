"""The topographical analysis, which tells a true from a false HFO by the contours of its map.

After Weiss et al. (US 12,390,143): a true ripple is a "blob" with closed contours, and the ringing
of a spike is a "candle", whose contours are open towards low frequencies.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from features.arrays import Array
from features.epilepsy.candidates import (
    CANDIDATE_THRESHOLD_SHARE,
    Candidate,
    Wavelets,
    candidates,
    outside_candidates,
)
from features.epilepsy.contours import ContourGroup, highest_group, is_open_above
from features.epilepsy.transients import Decomposition, MatchingPursuit

_MAP_HALF_WIDTH_SECONDS = 0.1
_CANDIDATE_SLACK_SECONDS = 0.01
# The `Decomposition.advantage` that a ripple on a transient needs, with and without closed
# contours.
_MIN_ADVANTAGE_IF_CLOSED = 0.05
_MIN_ADVANTAGE_TO_UNMASK = 0.3
_THRESHOLD_SHARE_ON_A_TRANSIENT = 0.8
"""Noise has far fewer chances to pass the threshold on a transient, so less is asked there."""
_LOWEST_CONTOUR_IN_BACKGROUNDS = 1.5
_MIN_SUMMIT_IN_MAP_MEDIANS = 2.5


@dataclass(frozen=True)
class HfoBand:
    """How one kind of oscillation is sought."""

    trial_type: str
    limits: tuple[float, float]
    wavelets: Wavelets
    exponent: int
    """1 for contours of amplitude; 2 for the patent's, of power."""
    pursue: bool
    """Whether matching pursuit separates transients, which the patent does not do."""

    @cached_property
    def lower(self) -> Wavelets:
        return replace(self.wavelets, low=self.wavelets.low / 2 ** (12 / 20))

    @cached_property
    def pursuit(self) -> MatchingPursuit:
        return _pursuit(self.wavelets.sfreq, self.limits)


_pursuit = cache(MatchingPursuit)


class TimeFrequencyMap(NamedTuple):
    """A map, and the group of closed contours that was found on it."""

    freqs: Array
    centres: Array
    amplitude: Array
    group: ContourGroup | None
    background: Array

    @property
    def excess(self) -> float:
        assert self.group
        return float(self.summit / self.background[self.group.row])

    @property
    def summit(self) -> float:
        assert self.group
        return float(self.amplitude[self.group.row, self.group.column])


class Classification(NamedTuple):
    tf_map: TimeFrequencyMap
    true: bool
    unmasked: bool = False
    """Whether the map is of the signal less a transient."""


class CandidateClassifier:
    """Classifies the candidates of one band in one channel."""

    def __init__(self, trace: Array, valid: Array, band: HfoBand, threshold: float) -> None:
        self._trace, self._valid, self.band, self._threshold = trace, valid, band, threshold
        self.open_above: list[Candidate] = []
        """The candidates classified so far whose contours run out of the top of the map."""

    @cached_property
    def candidates(self) -> list[Candidate]:
        band = self.band
        threshold = CANDIDATE_THRESHOLD_SHARE * self._threshold
        return candidates(self._trace, self._valid, band.wavelets.sfreq, band.limits, threshold)

    def classify(self, candidate: Candidate) -> Classification | None:
        """Return None for background, for an artefact, and for a rhythm outside the band."""
        if (excess := self._excess(candidate)) < self._min_excess:
            return None
        tf_map = self._map(self._trace, candidate, self.band.wavelets)
        if is_open_above(tf_map.amplitude**self.band.exponent):
            self.open_above.append(candidate)
        if tf_map.group and tf_map.group.inside[1].any():
            lower = self._map(self._trace, candidate, self.band.lower)
            tf_map = lower if lower.group else tf_map
        true = self._stands_out(tf_map)
        if not self.band.pursue:
            return Classification(tf_map, true)

        decomposition, first = self._decompose(candidate, tf_map)
        if decomposition.artefact or (excess < self._threshold and not decomposition.clear):
            return None
        if not decomposition.transient:
            return (
                Classification(tf_map, True) if true and tf_map.excess > self._threshold else None
            )
        advantage = 0.0 if decomposition.one_peak else decomposition.advantage
        if true and advantage > _MIN_ADVANTAGE_IF_CLOSED:
            return Classification(tf_map, True)
        if advantage > _MIN_ADVANTAGE_TO_UNMASK:
            unmasked_map = self._map_without_transients(candidate, decomposition, first)
            if self._stands_out(unmasked_map) and unmasked_map.excess > self._threshold:
                return Classification(unmasked_map, True, unmasked=True)
        return Classification(tf_map, False) if excess > self._threshold else None

    def event_map(self, candidate: Candidate, unmasked: bool) -> TimeFrequencyMap:
        """Return the map of an event that was found before."""
        tf_map = self._map(self._trace, candidate, self.band.wavelets)
        return (
            self._map_without_transients(candidate, *self._decompose(candidate, tf_map))
            if unmasked
            else tf_map
        )

    def measures(self, verdict: Classification, candidate: Candidate) -> dict[str, Any]:
        """Measure an event. A false ripple is its candle within the band, above half its height."""
        freqs, centres, amplitude, group, background = verdict.tf_map
        sfreq = self.band.wavelets.sfreq
        if verdict.true and group:
            inside = group.inside
        else:
            within = self._within(verdict.tf_map, candidate)
            inside = within > within.max() / 2
        rows, columns = np.nonzero(inside)
        amplitudes = amplitude[inside]
        weights = amplitudes**2
        summit = amplitudes.argmax()
        step = self.band.wavelets.step
        return {
            "onset": (centres[columns.min()] - step / 2) / sfreq,
            "duration": (np.ptp(centres[columns]) + step) / sfreq,
            "trial_type": self.band.trial_type if verdict.true else "false_ripple",
            "frequency": float(weights @ freqs[rows] / weights.sum()),
            "peak_time": centres[columns[summit]] / sfreq,
            "amplitude": float(amplitudes[summit]),
            "power": float(weights.mean()),
            "excess": float(amplitudes[summit] / background[rows[summit]]),
            "loops": group.loops if verdict.true and group else 0,
            "unmasked": verdict.unmasked,
        }

    @cached_property
    def _background(self) -> Array:
        return self.band.wavelets.background(
            self._trace, outside_candidates(self.candidates, self._valid)
        )

    @property
    def _min_excess(self) -> float:
        return self._threshold * (_THRESHOLD_SHARE_ON_A_TRANSIENT if self.band.pursue else 1.0)

    @cached_property
    def _noise(self) -> float:
        return self.band.pursuit.noise(self._trace[self._valid])

    def _excess(self, candidate: Candidate) -> float:
        """Return the candidate's peak over the background, which spares most a whole map."""
        wavelets = self.band.wavelets
        centres = np.arange(candidate.first, candidate.stop + 1, wavelets.step)
        amplitude = wavelets.amplitude(self._trace, centres)
        tf_map = TimeFrequencyMap(wavelets.freqs, centres, amplitude, None, self._background)
        return float((self._within(tf_map, candidate) / self._background[:, np.newaxis]).max())

    def _decompose(
        self, candidate: Candidate, tf_map: TimeFrequencyMap
    ) -> tuple[Decomposition, int]:
        """Return the stretch around a candidate, and its first sample."""
        reach = len(tf_map.centres) * self.band.wavelets.step + self.band.lower.half
        first = max(candidate.peak - reach, 0)
        stretch = self._trace[first : candidate.peak + reach]
        return self.band.pursuit.decompose(stretch, candidate.peak - first, self._noise), first

    def _map_without_transients(
        self, candidate: Candidate, decomposition: Decomposition, first: int
    ) -> TimeFrequencyMap:
        begin, stop, peak = (sample - first for sample in candidate[:3])
        tf_map = self._map(decomposition.rest, Candidate(begin, stop, peak), self.band.wavelets)
        return tf_map._replace(centres=tf_map.centres + first)

    def _map(self, trace: Array, candidate: Candidate, wavelets: Wavelets) -> TimeFrequencyMap:
        around = round(_MAP_HALF_WIDTH_SECONDS * wavelets.sfreq * min(1, 160 / self.band.limits[0]))
        first = min(candidate.peak - around, candidate.first - around // 3)
        last = max(candidate.peak + around, candidate.stop + around // 3)
        centres = np.arange(first, last + 1, wavelets.step)
        amplitude = wavelets.amplitude(trace, centres)
        freqs = wavelets.freqs
        background = np.interp(freqs, self.band.wavelets.freqs, self._background)
        tf_map = TimeFrequencyMap(freqs, centres, amplitude, None, background)
        min_heights = (_LOWEST_CONTOUR_IN_BACKGROUNDS * background) ** self.band.exponent
        allowed = self._within(tf_map, candidate) > self._min_excess * background[:, np.newaxis]
        return tf_map._replace(
            group=highest_group(amplitude**self.band.exponent, allowed, min_heights)
        )

    def _within(self, tf_map: TimeFrequencyMap, candidate: Candidate) -> Array:
        """Return the map with 0 outside the band and the candidate."""
        (low, high) = self.band.limits
        slack = _CANDIDATE_SLACK_SECONDS * self.band.wavelets.sfreq
        rows = (tf_map.freqs >= 0.97 * low) & (tf_map.freqs <= 1.03 * high)
        columns = (tf_map.centres >= candidate.first - slack) & (
            tf_map.centres <= candidate.stop + slack
        )
        return tf_map.amplitude * np.outer(rows, columns)

    def _stands_out(self, tf_map: TimeFrequencyMap) -> bool:
        """Compare the summit with the whole map, which muscle raises and fills with loops."""
        if tf_map.group is None:
            return False
        rows = tf_map.freqs >= self.band.limits[0]
        local = np.median(tf_map.amplitude[rows] / tf_map.background[rows, np.newaxis])
        return bool(tf_map.excess > _MIN_SUMMIT_IN_MAP_MEDIANS * local)
