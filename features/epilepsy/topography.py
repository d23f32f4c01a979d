"""The topographical analysis, which tells a true from a false HFO by the contours of its map.

After Weiss et al. (US 12,390,143): a true ripple is a "blob" with closed contours, and the ringing
of a spike is a "candle", whose contours are open towards low frequencies.

Method: Ripple detector
-----------------------
1. **Mains.** Every recording is first brought to 2 kHz. Harmonics of 50 and 60 Hz that stand out
   are tracked and subtracted. A notch would ring after every spike. An event that holds a
   harmonic's frequency for over 0.15 s is dropped.
2. **Candidates** are where the Hilbert envelope of the signal's slope stands out. The background
   comes from between the candidates of the surrounding two minutes at the same level, so that
   frequent ripples do not raise it. Activity that lasts over 0.6 s is no candidate.
3. **Topography.** The Morlet map 100 ms either side has 50 contours, of which those above a fifth
   of its range count. A true event is a group of three or more closed loops around a summit. If its
   boundary reaches the foot of the map, a lower map is drawn. Contours open at the top call for a
   search of the fast band.
4. **Transients.** Bumps, peaks and steps compete with wave packets to explain the candidate. If
   packets are needed but the contours are open, the transients are subtracted and the map is drawn
   again. It is a false ripple, even with closed contours, if no packet is needed, if the packets
   are faint and a single peak of any shape fits as well, or if no closed contours are left once the
   transients are subtracted. Steps and pops are dropped, as is anything within 20 ms of an end, a
   gap, or a flat, clipped or `BAD_` stretch.
5. **Coupling.** A burst of a slower wave has 1.75 times its background amplitude, for 0.35 s
   (theta) to 0.8 s (slow). A ripple on a spike gets a phase only on slow waves, since the spike
   itself rings in the other bands.

Time grows in step with a recording's length. Memory does not, apart from the table of events.

The method is that of US patent 12,390,143. On spikes, the patent's contours alone keep ringing out
but miss most ripples; [our candidates and the step on transients find
them](../benchmarks.md#simulated-ripples-on-spikes). `--preset paper` has none of the first six of
these departures:

- Candidates are judged against the median background at their own level, and not by the SD.
  *Reason:* Spikes and ripples raise the SD, and a quiet stretch lowers it.
- Contours are of amplitude, not of power. *Reason:* A spike's power would push a ripple below the
  floor.
- The ripple map reaches 338 Hz, not 240. *Reason:* The contours of a ripple at 250 Hz must be able
  to close.
- The steps on mains and transients are added. *Reason:* The sharpest spikes swallow a ripple's
  contours, and steps close contours of their own.
- A summit must pass the threshold, and 2.5 medians of its own map. *Reason:* Background alone has
  closed loops.
- A fast ripple's map is shorter, and nothing over 0.6 s is an event. *Reason:* Fast ripples are
  brief, and a lasting rhythm is no ripple.
- The reflex search looks only where the calling candidate is. *Reason:* Other fast ripples have
  candidates of their own.
- Contours are found by flooding from a summit, and not traced. *Reason:* The loops are the same,
  and valleys never arise.
- A phasor is divided by the sum of its amplitudes. *Reason:* Its length then compares between
  events. `power` holds the size.
- Two phase clusters need a better fit than one, besides Kuiper's test. *Reason:* The halves of any
  split differ by that test.
- Clusters come from the pooled events, by Ward's linkage. *Reason:* The patent pools by anatomical
  region, which a recording does not give.
- P-values for the onset zone come from exchanging channels, and t-tests pair periods. *Reason:* A
  channel's events are not independent, and the patent pairs patients.
- The criteria for bursts and for muscle are ours. *Reason:* The patent gives none.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from features.arrays import Array
from features.epilepsy.candidates import (
    BACKGROUND_COLUMNS,
    DEFAULT_THRESHOLD,
    Candidate,
    Wavelets,
    candidates,
    envelope_level,
    outside_candidates,
    published_candidates,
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
_STRENGTH_PER_THRESHOLD = 0.35
"""Below the default threshold, the strength that an event needs falls by this share of the fall."""
_MEAN_NOISE_POWER = 1 / np.log(2)


@dataclass(frozen=True)
class HfoBand:
    """How one kind of oscillation is sought."""

    trial_type: str
    limits: tuple[float, float]
    wavelets: Wavelets
    paper: bool
    background_columns: int = BACKGROUND_COLUMNS
    """At how many moments the background is measured, at most."""
    recorded_sfreq: float = np.inf
    confirm_ripples: bool = True
    """Whether a ripple on a transient must still show once the transient is subtracted."""

    @property
    def exponent(self) -> int:
        """Contours are of amplitude. The patent's are of power, where a spike dwarfs a ripple."""
        return 2 if self.paper else 1

    @cached_property
    def lower(self) -> Wavelets:
        return replace(self.wavelets, low=self.wavelets.low / 2 ** (12 / 20))

    @cached_property
    def pursuit(self) -> MatchingPursuit:
        return _pursuit(self.wavelets.sfreq, self.limits, self.recorded_sfreq)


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
        sfreq, limits = self.band.wavelets.sfreq, self.band.limits
        if self.band.paper:
            return published_candidates(self._trace, self._valid, sfreq, limits, self._threshold)
        return candidates(self._level, sfreq, self._threshold)

    def classify(self, candidate: Candidate) -> Classification | None:
        """Return None for background, for an artefact, and for a rhythm outside the band."""
        if self.band.paper:
            tf_map = self._lowest_map(candidate, 0.0)
            return Classification(tf_map, tf_map.group is not None)
        excess, strength = self._excess_and_strength(candidate)
        threshold = self._threshold
        # Noise peaks at 3 medians several times a second, so a faint event must also last.
        if strength < DEFAULT_THRESHOLD - _STRENGTH_PER_THRESHOLD * (DEFAULT_THRESHOLD - threshold):
            threshold = max(threshold, DEFAULT_THRESHOLD)
        if excess < _THRESHOLD_SHARE_ON_A_TRANSIENT * threshold:
            return None
        tf_map = self._lowest_map(candidate, threshold)
        true = self._stands_out(tf_map)

        decomposition, first = self._decompose(candidate, tf_map)
        if decomposition.artefact or (excess < threshold and not decomposition.clear):
            return None
        if not decomposition.transient:
            return Classification(tf_map, True) if true and tf_map.excess > threshold else None
        advantage = 0.0 if decomposition.one_peak else decomposition.advantage
        if true and advantage > _MIN_ADVANTAGE_IF_CLOSED:
            # A narrow spike closes contours by itself, and noise nearby may supply the packet.
            if not self.band.confirm_ripples or self._stands_out(
                self._map_without_transients(candidate, threshold, decomposition, first)
            ):
                return Classification(tf_map, True)
        elif advantage > _MIN_ADVANTAGE_TO_UNMASK:
            unmasked_map = self._map_without_transients(candidate, threshold, decomposition, first)
            if self._stands_out(unmasked_map) and unmasked_map.excess > threshold:
                return Classification(unmasked_map, True, unmasked=True)
        return Classification(tf_map, False) if excess > threshold else None

    def event_map(self, candidate: Candidate, unmasked: bool) -> TimeFrequencyMap:
        """Return the map of an event that was found before."""
        threshold = 0.0 if self.band.paper else self._threshold
        tf_map = self._map(self._trace, candidate, self.band.wavelets, threshold)
        if not unmasked:
            return tf_map
        return self._map_without_transients(
            candidate, threshold, *self._decompose(candidate, tf_map)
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
    def _level(self) -> Array:
        return envelope_level(self._trace, self._valid, self.band.wavelets.sfreq, self.band.limits)

    @cached_property
    def _background(self) -> Array:
        wavelets = self.band.wavelets
        raised = candidates(self._level, wavelets.sfreq, DEFAULT_THRESHOLD)
        between = outside_candidates(raised, self._valid)
        return wavelets.background(self._trace, between, self.band.background_columns)

    @cached_property
    def _noise(self) -> float:
        return self.band.pursuit.noise(self._trace[self._valid])

    def _excess_and_strength(self, candidate: Candidate) -> tuple[float, float]:
        """Return the candidate's peak over the background, which spares most a whole map.

        Its strength is the peak of an instant's event that would have as much energy as it has at
        its strongest frequency.
        """
        wavelets = self.band.wavelets
        centres = np.arange(candidate.first, candidate.stop + 1, wavelets.step)
        amplitude = wavelets.amplitude(self._trace, centres)
        tf_map = TimeFrequencyMap(wavelets.freqs, centres, amplitude, None, self._background)
        excesses = self._within(tf_map, candidate) / self._background[:, np.newaxis]
        samples_of_an_instant = (
            wavelets.sfreq * wavelets.width / wavelets.freqs / np.sqrt(2 * np.pi)
        )
        energies = (excesses**2 - _MEAN_NOISE_POWER).sum(axis=1) * wavelets.step
        excess = float(excesses.max())
        return excess, float(np.sqrt(max((energies / samples_of_an_instant).max(), excess**2)))

    def _lowest_map(self, candidate: Candidate, threshold: float) -> TimeFrequencyMap:
        """Return the candidate's map, or a lower one if its boundary reaches the foot of that."""
        tf_map = self._map(self._trace, candidate, self.band.wavelets, threshold)
        if is_open_above(tf_map.amplitude**self.band.exponent):
            self.open_above.append(candidate)
        if tf_map.group and tf_map.group.inside[1].any():
            lower = self._map(self._trace, candidate, self.band.lower, threshold)
            return lower if lower.group else tf_map
        return tf_map

    def _decompose(
        self, candidate: Candidate, tf_map: TimeFrequencyMap
    ) -> tuple[Decomposition, int]:
        """Return the stretch around a candidate, and its first sample."""
        reach = len(tf_map.centres) * self.band.wavelets.step + self.band.lower.half
        first = max(candidate.peak - reach, 0)
        stretch = self._trace[first : candidate.peak + reach]
        return self.band.pursuit.decompose(stretch, candidate.peak - first, self._noise), first

    def _map_without_transients(
        self, candidate: Candidate, threshold: float, decomposition: Decomposition, first: int
    ) -> TimeFrequencyMap:
        begin, stop, peak = (sample - first for sample in candidate[:3])
        tf_map = self._map(
            decomposition.rest, Candidate(begin, stop, peak), self.band.wavelets, threshold
        )
        return tf_map._replace(centres=tf_map.centres + first)

    def _map(
        self, trace: Array, candidate: Candidate, wavelets: Wavelets, threshold: float
    ) -> TimeFrequencyMap:
        """With a `threshold` of 0, as in the patent, the background sets no limit to a contour."""
        shortening = 1 if self.band.paper else min(1, 160 / self.band.limits[0])
        around = round(_MAP_HALF_WIDTH_SECONDS * wavelets.sfreq * shortening)
        first = min(candidate.peak - around, candidate.first - around // 3)
        last = max(candidate.peak + around, candidate.stop + around // 3)
        centres = np.arange(first, last + 1, wavelets.step)
        amplitude = wavelets.amplitude(trace, centres)
        freqs = wavelets.freqs
        background = np.interp(freqs, self.band.wavelets.freqs, self._background)
        tf_map = TimeFrequencyMap(freqs, centres, amplitude, None, background)
        lowest = _LOWEST_CONTOUR_IN_BACKGROUNDS if threshold else 0.0
        min_heights = (lowest * background) ** self.band.exponent
        min_summits = _THRESHOLD_SHARE_ON_A_TRANSIENT * threshold * background
        allowed = self._within(tf_map, candidate) > min_summits[:, np.newaxis]
        return tf_map._replace(
            group=highest_group(amplitude**self.band.exponent, allowed, min_heights)
        )

    def _within(self, tf_map: TimeFrequencyMap, candidate: Candidate) -> Array:
        """Return the map with 0 outside the band and the candidate."""
        low, high = self.band.limits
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
