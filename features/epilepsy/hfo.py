"""Ripples and fast ripples, told from the ringing of spikes (Weiss et al., US 12,390,143).

Format: Table of ripples
------------------------
`detect hfo` and `features.detect_hfo` give a row for each event, with its `channel`.

- `trial_type`: `ripple`, `fast_ripple` (from 250 Hz), or `false_ripple`: the ringing of a sharp
  transient.
- `onset`, `duration`, `frequency`, `power`: Of what the boundary contour encloses: its extent, its
  power-weighted frequency, and its mean in µV². The wavelet lengthens a brief event. For a false
  ripple, they are those of the upper half of its trace on the map, within the band.
- `peak_time`, `amplitude`, `excess`: The map's summit, in µV and in medians of the background.
- `loops`: How many closed contours surround the summit.
- `unmasked`, `reflex`: Whether it showed only once a spike was taken out, or was found only by the
  reflex search: that of the fast band, which contours open at the top of a ripple's map call for.
- `rode_on`: `spike`, `slow`, `delta`, `theta` and `spindle`, joined by `+`; or `background`.
- `<wave>_phase`, `<wave>_strength`: Its phasor on each wave that it rode on: degrees from the
  wave's peak, and a length from 0 to 1.
- `phase_cluster`: `peak-trough` or `trough-peak`, on the slowest of those waves.
- `pathological`, `verdict`: A probability, and `pathological`, `physiological` or `undetermined`,
  by the [reference set](methods.md#probability-that-a-ripple-is-pathological).

With `--ica`, an event that vanishes with muscle is a `false_ripple` whose `rode_on` is `muscle`,
and it counts in no rate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import signal
from threadpoolctl import ThreadpoolController

from features.arrays import Array
from features.compiled import in_parallel
from features.epilepsy.artefacts import MIN_ICA_CHANNELS, Hum, muscle_activity, without_mains_lines
from features.epilepsy.backgrounds import RIPPLES
from features.epilepsy.candidates import BACKGROUND_COLUMNS, DEFAULT_THRESHOLD, Candidate, Wavelets
from features.epilepsy.coupling import WAVES
from features.epilepsy.deflections import filtered, resampling_ratio
from features.epilepsy.hfo_events import (
    HfoEvent,
    coincident_activity,
    is_hum,
    overlap,
    without_duplicates,
)
from features.epilepsy.levels import block_levels, by_level
from features.epilepsy.reference import Reference, add_pathological_probability
from features.epilepsy.search import search_array, searchable
from features.epilepsy.topography import CandidateClassifier, HfoBand
from features.errors import PRESETS, InputError, check_choice, warn
from features.inputs import as_signals, check_at_least, checked_band

FAST_RIPPLES = (250.0, 500.0)
SAMPLES_IN_A_CYCLE = 2.5
_WORKING_RATE_HZ = 2000.0
_LEVEL_RATIO = 1.5
# An unplugged lead may have as much noise as the brain in the band, but not below it.
_BELOW_BAND_HZ = (20.0, 80.0)
_LEVEL_RATIO_BELOW_BAND = 4.0
_MAX_EVENT_SECONDS = 0.6
_MIN_FREQUENCY_SHARE = 0.95
"""An event's mean frequency may be this share of the band's lower edge, if its summit is on it."""
_thread_pools = cache(ThreadpoolController)  # Finding them takes as long as searching a window.


@dataclass(frozen=True)
class HfoMethod:
    sfreq: float
    band: tuple[float, float]
    threshold: float = DEFAULT_THRESHOLD
    preset: str = "default"
    ica: bool = False
    by_level: bool = True
    """Whether a stretch with a quieter or louder background is searched against that."""
    fixed_rate: bool = True
    """Whether every recording is brought to the same rate, and not just divided down."""
    background_columns: int = BACKGROUND_COLUMNS
    confirm_ripples: bool = True
    """Whether a ripple on a transient must still show once the transient is subtracted."""

    part: ClassVar[float] = 120.0
    margin: ClassVar[float] = 8.5
    clearance: ClassVar[float] = 0.02

    @classmethod
    def for_signal(cls, sfreq: float, rows: int, band: Any = None, **settings: Any) -> Self:
        """Refuse a band that the rate cannot hold. With none, fast ripples are optional."""
        low, high = (RIPPLES[0], FAST_RIPPLES[1]) if band is None else checked_band(band)
        highest = sfreq / SAMPLES_IN_A_CYCLE
        if band is None and high > highest:
            high = RIPPLES[1]
            if high <= highest:
                warn(f"Fast ripples are not sought: {_rate_needed(FAST_RIPPLES, sfreq)}.")
        if high > highest:
            remedy = "Give a faster recording"
            if highest >= 1.5 * low:
                remedy += f", or a band of {low:g} to {int(highest)} Hz"
            raise InputError(
                f"Ripples cannot be sought: {_rate_needed((low, high), sfreq)}. {remedy}."
            )
        if not 40 <= low < high / 1.2 or high > 800:
            raise InputError(
                f"The band must lie within 40 to 800 Hz, and end at least a fifth above its start, "
                f"unlike {low:g} to {high:g} Hz. For slower rhythms, use detect oscillations."
            )
        if settings.get("preset") == "paper":
            settings["by_level"] = False
        given = {name: value for name, value in settings.items() if value is not None}
        method = cls(sfreq, (low, high), **given)
        check_at_least("The threshold", method.threshold, 2)
        check_choice("The preset", method.preset, PRESETS)
        if method.ica and rows < MIN_ICA_CHANNELS:
            raise InputError(f"ICA needs {MIN_ICA_CHANNELS} channels or more. Leave out --ica.")
        return method

    @property
    def jointly(self) -> bool:
        return self.ica

    @property
    def measures(self) -> Mapping[str, type]:
        sizes = dict.fromkeys(["peak_time", "amplitude", "power", "excess"], float)
        marks = {"loops": int, "unmasked": bool, "reflex": bool, "rode_on": str}
        phasors = {f"{wave}_{part}": float for wave in WAVES for part in ("phase", "strength")}
        return sizes | marks | phasors

    @property
    def paper(self) -> bool:
        return self.preset == "paper"

    @property
    def rate(self) -> float:
        """The rate of a `prepared` channel."""
        up, down = self._ratio
        return self.sfreq * up / down

    @property
    def _ratio(self) -> tuple[int, int]:
        if self.fixed_rate:
            return resampling_ratio(self.sfreq, _WORKING_RATE_HZ)
        return 1, max(int(self.sfreq / _WORKING_RATE_HZ + 1e-6), 1)

    @cached_property
    def bands(self) -> list[HfoBand]:
        low, high = self.band
        highest = 0.47 * min(self.sfreq, self.rate)
        recorded_sfreq = self.sfreq if self.fixed_rate else np.inf
        settings = self.paper, self.background_columns, recorded_sfreq, self.confirm_ripples
        edge = RIPPLES[1]
        bands = []
        if low < edge / 1.1:
            top = min(high, edge) if high > 1.1 * edge else high
            ceiling = min(0.96 * top if self.paper else 1.35 * top, highest)
            wavelets = Wavelets(self.rate, low / 1.6, ceiling, 7, 5)
            bands.append(HfoBand("ripple", (low, top), wavelets, *settings))
        if high > 1.1 * edge:
            bottom = edge if bands else low
            wavelets = Wavelets(self.rate, 0.76 * bottom, min(1.2 * high, highest), 10, 4)
            bands.append(HfoBand("fast_ripple", (bottom, high), wavelets, *settings))
        return bands

    def find(self, signals: Array, valid: Array) -> list[dict[str, Any]]:
        events = self._in_rows(signals, valid)
        if not self.ica:
            return events
        kept = self._in_rows(signals - muscle_activity(signals, valid, self.sfreq), valid)
        gone = [event for event in events if not any(overlap(event, survivor) for survivor in kept)]
        no_phasors = {name: np.nan for name in self.measures if name.startswith(tuple(WAVES))}
        marks = {"trial_type": "false_ripple", "rode_on": "muscle", **no_phasors}
        return kept + [event | marks for event in gone]

    def prepared(self, trace: Array, valid: Array) -> tuple[Array, Array, list[Hum]]:
        """Return one channel at the working rate and without mains hum."""
        up, down = self._ratio
        if up != down:
            window = _antialiasing_taps(up, down) if self.fixed_rate else ("kaiser", 5.0)
            trace = signal.resample_poly(trace - trace.mean(), up, down, 0, window, "line")
            valid = valid[np.arange(len(trace)) * down // up]
        if self.paper:
            return trace, valid, []
        trace, hums = without_mains_lines(trace, self.rate, self.bands[-1].wavelets.high)
        return trace, valid, hums

    def levels(self, trace: Array, valid: Array) -> list[Array]:
        """Return a mask of a prepared channel's samples for each level of its background."""
        masks = [valid]
        bands = (_BELOW_BAND_HZ, _LEVEL_RATIO_BELOW_BAND), (self.band, _LEVEL_RATIO)
        for band, ratio in bands if self.by_level else ():
            levels = block_levels(filtered(trace, self.rate, band, "bandpass"), self.rate)
            # Even a quarter of a second of quiet signal would lower a ripple's threshold.
            masks = [
                part
                for mask in masks
                for part in by_level(levels, mask, self.rate, ratio, leave_gaps=True)
            ]
        return masks

    def findings(self, trace: Array, valid: Array, hums: Sequence[Hum]) -> list[HfoEvent]:
        """Search a prepared channel. Contours open at a map's top start a reflex detection."""
        events = list[HfoEvent]()
        reflexes: list[Candidate] = []
        for band in self.bands:
            classifier = CandidateClassifier(trace, valid, band, self.threshold)
            band_candidates = classifier.candidates
            reflex_only = [
                reflex
                for reflex in reflexes
                if not any(
                    known.first < reflex.stop and reflex.first < known.stop
                    for known in band_candidates
                )
            ]
            reflexes = classifier.open_above
            for candidate in band_candidates + reflex_only:
                lasting = candidate.stop - candidate.first > _MAX_EVENT_SECONDS * self.rate
                if lasting and not self.paper:
                    continue
                if (classification := classifier.classify(candidate)) is None:
                    continue
                measures = classifier.measures(classification, candidate)
                measures["reflex"] = candidate in reflex_only
                within = measures["frequency"] >= _MIN_FREQUENCY_SHARE * self.band[0]
                if within and (self.paper or not is_hum(measures, hums)):
                    events.append(HfoEvent(measures, classification, band))
        return list(without_duplicates(events))

    def _in_rows(self, signals: Array, valid: Array) -> list[dict[str, Any]]:
        rows = searchable(valid, self.sfreq).tolist()

        def search(row: int) -> list[dict[str, Any]]:
            trace, trusted, hums = self.prepared(signals[row], valid[row])
            of_row = []
            for mask in self.levels(trace, trusted):
                events = self.findings(trace, mask, hums)
                background = mask if self.by_level else None
                context = coincident_activity(trace, self.rate, events, background)
                of_row += [
                    event.measures | coincident | {"channel": row}
                    for event, coincident in zip(events, context, strict=True)
                ]
            return of_row

        with _thread_pools().limit(limits=1):  # The channels are what runs side by side.
            return [event for of_row in in_parallel(search, rows) for event in of_row]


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
    """Return a row for each ripple, fast ripple and false ripple in intracranial EEG.

    A false ripple is the ringing of a sharp transient. The [method](methods.md#ripple-detector)
    tells it from a true one by the contours of its time-frequency map.

    Parameters
    ----------
    x : array of shape (channels, samples) or (samples,)
        The signal, in µV, 1 s or more. NaN marks what is missing.
    sfreq
        The sampling rate in Hz, which is at least 2.5 times the band's upper edge.
    band
        The lowest and highest frequency, within 40 to 800 Hz. By default 80 to 500 Hz, or to 250
        Hz, with a warning, if the rate is under 1250 Hz.
    channels
        Names for the `channel` column, which otherwise holds the row, from 0.
    threshold
        In medians of the background at the event's frequency. By default 5. Below that, a faint
        event must make up for it by lasting, so noise adds one or two events a minute at 3. With
        the preset `paper`, it is in SDs of the band's envelope, of which the patent names 3 to 5.
    preset
        `default`, or `paper` for the patent's method without our additions.
    ica
        Mark the events that vanish when ICA removes muscle. It needs 4 channels or more.
    reference
        A saved [reference set](formats.md#reference-set-for-ripples), as `json.load` gives it. The
        default one is unvalidated.

    Returns
    -------
    pandas.DataFrame
        The [table of ripples](formats.md#table-of-ripples). Its `attrs` hold each channel's
        `searched` seconds, the `quiet` stretches, and each channel's activity in the `ripple_band`,
        which shows one that ripples throughout.

    References
    ----------
    Weiss, Waldman and Song (2025). Signal processing method for distinguishing and characterizing
    high-frequency oscillations. US patent 12,390,143.

    Examples
    --------
    >>> import numpy as np
    >>> from features import detect_hfo
    >>> times = np.arange(12000) / 2000
    >>> x = 5 * np.random.default_rng(0).standard_normal(12000)
    >>> x += 30 * np.sin(2 * np.pi * 130 * times) * np.exp(-(((times - 2) / 0.025) ** 2))
    >>> x -= 800 * np.maximum(1 - abs(times - 4) / 0.02, 0)  # a sharp spike, and no ripple
    >>> events = detect_hfo(x, 2000)
    >>> events[["peak_time", "trial_type"]].round().to_numpy().tolist()
    [[2.0, 'ripple'], [4.0, 'false_ripple']]
    """
    signals, names = as_signals(x, sfreq, channels)
    method = HfoMethod.for_signal(
        sfreq, len(signals), band, threshold=threshold, preset=preset, ica=ica
    )
    if signals.shape[1] < sfreq:
        raise InputError("x is too short to estimate the background of ripples. Give 1 s or more.")
    given = None if reference is None else Reference.of(reference)
    return add_pathological_probability(search_array(method, signals, names), given)


@cache
def _antialiasing_taps(up: int, down: int) -> Array:
    """SciPy's own filter leaves images of the slow waves that are as large as a ripple."""
    ratio = max(up, down)
    return np.asarray(signal.firwin(48 * ratio + 1, 1 / ratio, window=("kaiser", 10.0)))


def _rate_needed(band: tuple[float, float], sfreq: float) -> str:
    return (
        f"{band[0]:g} to {band[1]:g} Hz needs a sampling rate of "
        f"{SAMPLES_IN_A_CYCLE * band[1]:g} Hz or more, and this is {sfreq:g} Hz"
    )
