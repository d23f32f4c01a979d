"""Interictal spikes, by any of three methods: see `fpcm`, `discharges` and `aspire`.

Format: Table of spikes
-----------------------
`detect spikes` and `features.detect_spikes` give a row for each spike on each `channel`. The method
`ica` gives each spike once.

- `onset`, `duration`: The spike without its wave: twice its width at half height.
- `frequency`: That of a wave whose half-cycle lasts `duration`.
- `peak_time`, `amplitude`, `polarity`: The peak, the first flank's height in µV, and `negative` or
  `positive`.
- `snr`, `wave`, `wave_duration`, `error`: From `fpcm`. They are how far the spike and its wave
  stand out in SDs of the background, the wave's height and seconds, and the RMS of the spline's
  misfit over the spike's height.
- `volume`, `gradient_volume`, `height_to_width`: From `topography`: the object's size in the map
  and in its gradient, and its shape.
- `snr`, `spikiness`, `subspace_correlation`: From `ica`. Spikiness is the component's excess
  kurtosis.
- `clarity`: From `fpcm` and `topography`: [how clear the peak
  is](methods.md#spikes-against-the-eyes-and-the-heart).
- `channels`: With `min_channels`: on how many the spike was found.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from features.arrays import Array
from features.epilepsy.artefacts import MIN_ICA_CHANNELS
from features.epilepsy.aspire import SpikyComponents
from features.epilepsy.deflections import MIN_SFREQ, SpikeTrace, spike_traces
from features.epilepsy.discharges import DEFAULT_VOLUME, PAPER_VOLUME, SpikeTopography
from features.epilepsy.fields import (
    MIN_WIDESPREAD_CHANNELS,
    SIMULTANEOUS_SECONDS,
    with_a_spikes_field,
)
from features.epilepsy.fpcm import CurveMatching
from features.epilepsy.fpcm_paper import PAPER_THRESHOLD, PublishedCurveMatching
from features.epilepsy.levels import block_levels, by_level
from features.epilepsy.rules import DEFAULTS, SpikeRules
from features.epilepsy.search import Event, search_array, searchable
from features.errors import InputError, check_choice, is_paper
from features.inputs import as_signals

METHODS = ("fpcm", "topography", "ica")
_MIN_SECONDS = 1.0
_LEVEL_RATIO = 1.8


@dataclass(frozen=True)
class SpikeMethod:
    """Runs a detector on each channel's trace, and then compares the channels."""

    detector: CurveMatching | PublishedCurveMatching | SpikeTopography | SpikyComponents
    min_channels: int = 1
    widespread_clarity: float = 0.0
    """The clarity that a spike on many channels needs. With 0, their fields are not tested."""
    by_level: bool = True
    """Whether a stretch with a quieter or louder background is searched against that."""
    fixed_rate: bool = True
    """Whether every recording is brought to the same rate."""

    margin: ClassVar = 2.0

    @property
    def sfreq(self) -> float:
        return self.detector.sfreq

    @property
    def part(self) -> float:
        return self.detector.part

    @property
    def clearance(self) -> float:
        return self.detector.clearance

    @property
    def threshold(self) -> float:
        detector = self.detector
        return (detector.rules if isinstance(detector, CurveMatching) else detector).threshold

    @property
    def jointly(self) -> bool:
        compares = self.min_channels > 1 or self.widespread_clarity > 0
        return compares or isinstance(self.detector, SpikyComponents)

    @property
    def measures(self) -> Mapping[str, type]:
        return {**self.detector.measures, **({"channels": int} if self.min_channels > 1 else {})}

    def find(self, signals: Array, valid: Array) -> list[Event]:
        rows = searchable(valid, self.sfreq)
        traces = list(spike_traces(signals, self.sfreq, valid, rows, self.fixed_rate))
        if not traces:
            return []
        events = self._in_traces(traces)
        if self.widespread_clarity:
            events = with_a_spikes_field(events, traces, self.widespread_clarity)
        if self.min_channels > 1:
            events = _on_several_channels(events, self.min_channels)
        return [event | {"channel": int(rows[event["channel"]])} for event in events]

    def _in_traces(self, traces: Sequence[SpikeTrace]) -> list[Event]:
        detector = self.detector
        if isinstance(detector, SpikyComponents):
            return [
                event
                for mask in self._levels(traces)
                for event in detector.in_traces(
                    [replace(trace, valid=trace.valid & mask) for trace in traces]
                )
            ]
        return [
            event
            for row, trace in enumerate(traces)
            for mask in self._levels([trace])
            for event in detector.in_trace(replace(trace, valid=mask), row)
        ]

    def _levels(self, traces: Sequence[SpikeTrace]) -> list[Array]:
        """Return a mask of samples for each level of background that most of the traces have."""
        valid = np.any([trace.valid for trace in traces], axis=0)
        if not self.by_level:
            return [valid]
        rate = traces[0].rate
        levels = np.median([block_levels(trace.fast, rate) for trace in traces], axis=0)
        return by_level(levels, valid, rate, _LEVEL_RATIO)


def _on_several_channels(events: list[Event], min_channels: int) -> list[Event]:
    events = sorted(events, key=lambda event: event["peak_time"])
    times = np.array([event["peak_time"] for event in events])
    rows = [event["channel"] for event in events]
    firsts, stops = np.searchsorted(
        times, [times - SIMULTANEOUS_SECONDS, times + SIMULTANEOUS_SECONDS]
    )
    counts = [len(set(rows[first:stop])) for first, stop in zip(firsts, stops, strict=True)]
    return [
        event | {"channels": count}
        for event, count in zip(events, counts, strict=True)
        if count >= min_channels
    ]


def spike_method(
    name: str,
    sfreq: float,
    rows: int,
    *,
    scalp: bool = False,
    rules: Mapping[str, Any] | None = None,
    min_channels: int | None = None,
    threshold: float | None = None,
    preset: str | None = None,
) -> SpikeMethod:
    """Return the detector for so many `rows`. `scalp` matters only to `topography`."""
    check_choice("method", name, METHODS)
    paper = is_paper(preset or "default", "The preset")
    if sfreq < MIN_SFREQ:
        raise InputError(
            f"Spikes cannot be sought at {sfreq:g} Hz, as the briefest would fall between samples. "
            f"They need a rate of {MIN_SFREQ:g} Hz or more."
        )
    spike_rules = _checked_rules(name, paper, rules, threshold=threshold, min_channels=min_channels)
    min_channels = spike_rules.min_channels
    if min_channels > rows:
        raise InputError(
            f"A spike cannot be on {min_channels} of {rows} channels. Lower min_channels."
        )
    given = threshold is not None or "threshold" in (rules or {})

    def threshold_or(default: float) -> float:
        return spike_rules.threshold if given else default

    compared = rows >= MIN_WIDESPREAD_CHANNELS and not paper
    widespread = spike_rules.widespread * DEFAULTS["threshold"] if compared else 0.0
    detector: CurveMatching | PublishedCurveMatching | SpikeTopography | SpikyComponents
    if name == "fpcm" and paper:
        detector = PublishedCurveMatching(sfreq, spike_rules, threshold_or(PAPER_THRESHOLD))
    elif name == "fpcm":
        detector = CurveMatching(sfreq, spike_rules)
        widespread *= spike_rules.threshold / DEFAULTS["threshold"]
    elif name == "topography":
        volume = threshold_or(PAPER_VOLUME if paper else DEFAULT_VOLUME)
        detector = SpikeTopography(sfreq, volume, scalp, paper)
    elif rows < MIN_ICA_CHANNELS:
        raise InputError(
            f"The method ica needs {MIN_ICA_CHANNELS} channels or more, and has {rows}. Use fpcm."
        )
    elif min_channels > 1:
        raise InputError(
            "The method ica gives each spike once, on its leading channel. Leave out min_channels."
        )
    else:
        detector = SpikyComponents(sfreq, threshold_or(SpikyComponents.threshold), paper)
        widespread = 0.0
    return SpikeMethod(detector, min_channels, widespread, by_level=not paper)


def _checked_rules(
    name: str, paper: bool, rules: Mapping[str, Any] | None, **options: float | None
) -> SpikeRules:
    """Return the rules for the method of this name. Options that are not None override them."""
    if rules is not None and name != "fpcm":
        raise InputError(f"Rules are for the method fpcm, not {name}. Leave out one or the other.")
    if paper and isinstance(rules, Mapping) and (ours := {"predicates", "widespread"} & set(rules)):
        raise InputError(
            f"The preset paper has the published predicates, and takes no {min(ours)}. Remove that "
            "from the rules, or leave the preset out."
        )
    overrides = {key: value for key, value in options.items() if value is not None}
    given, checked = SpikeRules.of(rules), SpikeRules.of(overrides)
    return replace(given, **{key: getattr(checked, key) for key in overrides})


def detect_spikes(
    x: Any,
    sfreq: float,
    *,
    method: str = "fpcm",
    channels: Sequence[Any] | None = None,
    scalp: bool = False,
    rules: Mapping[str, Any] | None = None,
    min_channels: int | None = None,
    threshold: float | None = None,
    preset: str | None = None,
) -> pd.DataFrame:
    """Return a row for each interictal spike in scalp or intracranial EEG.

    All three methods take either polarity and any scale. They work at 256 Hz, subtract mains hum,
    and judge a spike against the background of its own minute (two for `ica`). They report nothing
    within 0.1 s (0.2 s for `topography`) of an end, a gap, or a flat or clipped stretch.

    Parameters
    ----------
    x : array of shape (channels, samples) or (samples,)
        The signal, in µV, 1 s or more. NaN marks what is missing.
    sfreq
        The sampling rate in Hz, which is 100 or more.
    method
        [`fpcm`](methods.md#spikes-by-curve-matching) matches a spike and its slow wave.
        [`topography`](methods.md#spikes-by-topography) finds objects in the time-frequency map.
        [`ica`](methods.md#spikes-by-ica) finds the peaks of spiky components of 4 channels or more.
    channels
        Names for the `channel` column, which otherwise holds the row, from 0.
    scalp
        For `topography`: first ask for a steep slope in a db8 wavelet transform, as the patent does
        for scalp EEG.
    rules
        For `fpcm`: a mapping of [rules](formats.md#rules-for-spikes).
    min_channels
        For `fpcm` and `topography`: keep only spikes that peak on so many channels within 50 ms.
    threshold
        How far a spike must stand out. By default 5.5 SDs for `fpcm`, 4.5 SDs for `ica`, and a
        volume of 22 for `topography`.
    preset
        `default`, or `paper` for the published method without our additions, at its own threshold.

    Returns
    -------
    pandas.DataFrame
        The [table of spikes](formats.md#table-of-spikes). Its `attrs` hold each channel's
        `searched` seconds, and the `quiet` stretches.

    References
    ----------
    Kleeva D, Soghoyan G, Komoltsev I, Sinkin M, Ossadtchi A (2022). Fast parametric curve matching
    (FPCM) for automatic spike detection. Journal of Neural Engineering 19:036003.

    Weiss, Waldman and Song (2025). Signal processing method for distinguishing and characterizing
    high-frequency oscillations. US patent 12,390,143.

    Ossadtchi A, Baillet S, Mosher J, Thyerlei D, Sutherling W, Leahy R (2004). Automated interictal
    spike detection and source localization in magnetoencephalography using independent components
    analysis and spatio-temporal clustering. Clinical Neurophysiology 115:508-522.

    Examples
    --------
    >>> import numpy as np
    >>> from features import detect_spikes
    >>> times = np.arange(2560) / 256
    >>> x = 5 * np.random.default_rng(0).standard_normal(2560)
    >>> x -= 150 * np.maximum(1 - abs(times - 4) / 0.03, 0)  # a spike at 4 s
    >>> x += 60 * np.exp(-(((times - 4.15) / 0.07) ** 2))  # and its slow wave
    >>> detect_spikes(x, 256)[["peak_time", "polarity"]].round(1).to_numpy().tolist()
    [[4.0, 'negative']]
    """
    signals, names = as_signals(x, sfreq, channels)
    settings: dict[str, Any] = {"rules": rules, "min_channels": min_channels, "preset": preset}
    detector = spike_method(
        method, sfreq, len(signals), scalp=scalp, threshold=threshold, **settings
    )
    if (seconds := signals.shape[1] / sfreq) < _MIN_SECONDS:
        raise InputError(
            f"x lasts {seconds:.3g} s, which is too short to estimate the background of spikes. "
            f"Give {_MIN_SECONDS:g} s or more."
        )
    return search_array(detector, signals, names)
