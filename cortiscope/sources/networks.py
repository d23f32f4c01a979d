"""PSIICOS networks: from measured data to trials of one band, and on to tables and findings.

Format: Source networks
-----------------------
`sources networks` reads at least 4 epochs, or a recording, which is cut into segments of 2 s or
more that serve as trials. `network_courses.csv` has each pair's coupling over `time` as
`network_N`, and for epochs its standard `error_N`. `networks-*.stc` has the courses of the reliable
networks at their ends. `networks.csv` has a row for each pair, best first:

- `verdict`: `reliable`, or the [first doubt](methods.md#verdicts-on-source-networks).
- `match`, `score`: The cosine between the pair and the projected cross-spectrum, lowered for
  unequal sources. The score is also lowered for a low coherence, or a field like that of one
  source.
- `p`: How often the difference between two halves of the trials, which is pure noise, gives any
  pair as good.
- `stability`, `scatter`: The share of halves that find both ends within 2 cm, and their mean
  distance in mm.
- `coherence`, `coupling`: The two sources' coherence, and the size of their cross-spectrum in
  (nAm)².
- `lag`, `lag_error`: Degrees by which `j` trails `i`, from −90 to 90. A dipole's sign is unknown,
  so it may be 180° more.
- `distance`, and places that end in `_i` and `_j`: The two ends, in mm.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cortiscope.io.progress import track
from cortiscope.io.wording import counted, listed
from cortiscope.sources.head import HeadModel
from cortiscope.sources.measured import SensorData
from cortiscope.sources.space import SourceSpace
from cortiscope.sources.whitening import sd_by_type
from features.arrays import Array, batches
from features.errors import InputError, warn
from features.sources import network_doubts as doubts
from features.sources.networks import (
    SourceNetwork,
    analytic,
    evoked_responses,
    networks_in_trials,
    published_networks,
    sensors_for,
)
from features.sources.published_scan import LOW_COSINE, MIN_COSINE
from features.sources.sensors import project_gain

_TO_NANOAMPERE_METRES_SQUARED = 1e18
REASONS = {
    doubts.FEW_TRIALS: f"fewer than {doubts.MIN_TRIALS} trials or segments cannot test it",
    doubts.CHANCE: "noise alone gives pairs as good",
    doubts.UNSTABLE: "it is seldom found again in half of the data",
    doubts.MISFIT: "two sources explain little of its signal, as with an artefact",
    doubts.ONE_SOURCE: "its two ends cannot be told from one source",
    doubts.ECHO: "it repeats the signal of a better pair",
    doubts.WEAK: "its coherence is no more than an inexact head model gives",
    doubts.EVOKED: "both its ends respond to the stimulus, which looks like coupling",
    LOW_COSINE: f"its cosine is under {MIN_COSINE:g}",
}

_MIN_TRIALS = 4
_MIN_CYCLES = 2
_SAMPLES_PER_BANDWIDTH = 8
_SEGMENTS_AT_ONCE = 32


@dataclass(frozen=True)
class BandTrials:
    signals: Array
    """Complex (trials, virtual sensors, times)."""
    window: slice
    """The times that are scanned."""
    times: Array
    """Seconds of the time courses: within an epoch, or the middle of each segment."""
    step: float
    segments: Array | None = None
    """For a recording, which of `times` each trial is. Bad segments are no trials."""
    codes: Array | None = None
    """For epochs, each one's event code."""

    def induced(self) -> Array:
        """Return the signals less the evoked response to each kind of event."""
        assert self.codes is not None
        averages, index = evoked_responses(self.signals, self.codes)
        return np.asarray(self.signals - averages[index])

    @property
    def noun(self) -> str:
        return "trial" if self.segments is None else "segment"


@dataclass(frozen=True)
class NetworkFindings:
    networks: list[SourceNetwork]
    chance: Array
    """The best match in each resample's noise."""
    trials: BandTrials
    space: SourceSpace
    band: tuple[float, float]
    paper: bool = False
    """If true, the published method found them, and none is tested."""

    @property
    def reliable(self) -> list[int]:
        return [index for index, network in enumerate(self.networks) if not network.doubt]

    def course(self, index: int) -> tuple[Array, Array]:
        """Return a network's coupling at each time and its standard error, in (nAm)²."""
        by_trial = _TO_NANOAMPERE_METRES_SQUARED * self.networks[index].course
        if self.trials.segments is None:
            return by_trial.mean(axis=0), by_trial.std(axis=0, ddof=1) / np.sqrt(len(by_trial))
        values, errors = np.full((2, len(self.trials.times)), np.nan)
        values[self.trials.segments] = by_trial.mean(axis=1)
        return values, errors

    def table(self) -> pd.DataFrame:
        rows = [
            {
                "network": number,
                "verdict": network.doubt or ("untested" if self.paper else "reliable"),
                "score": round(network.score, 4),
                "match": round(network.match, 4),
                "p": round(network.evidence.p, 4),
                "stability": round(network.evidence.stability, 3),
                "scatter": round(1e3 * network.evidence.scatter, 1),
                "coherence": round(network.evidence.coherence, 3),
                "coupling": _five_digits(_TO_NANOAMPERE_METRES_SQUARED * abs(network.mean)),
                "lag": round(np.degrees(network.lag), 1),
                "lag_error": round(np.degrees(network.lag_error), 1),
                "distance": round(1e3 * network.evidence.apart, 1),
            }
            for number, network in enumerate(self.networks, 1)
        ]
        first, second = np.transpose([network.sources for network in self.networks])
        places = self.space.columns(first, "_i") | self.space.columns(second, "_j")
        return pd.DataFrame(rows).assign(**places)

    def courses(self) -> pd.DataFrame:
        columns = {"time": self.trials.times.round(6)}
        for index in range(len(self.networks)):
            values, errors = self.course(index)
            columns[f"network_{index + 1}"] = np.vectorize(_five_digits)(values)
            if self.trials.segments is None:
                columns[f"error_{index + 1}"] = np.vectorize(_five_digits)(errors)
        return pd.DataFrame(columns)

    def estimate(self) -> Array:
        """Return (sources, times): each reliable network's course, at both its ends."""
        values = np.zeros((len(self.space.positions), len(self.trials.times)))
        for index in self.reliable:
            values[list(self.networks[index].sources)] += np.nan_to_num(self.course(index)[0])
        return values

    def finding(self) -> str:
        where = f"at {self.band[0]:g} to {self.band[1]:g} Hz"
        where += f" in {counted(len(self.trials.signals), self.trials.noun)}"
        if self.paper:
            return (
                f"The published method finds {counted(len(self.reliable), 'pair')} with a cosine "
                f"of {MIN_COSINE:g} or more {where}. The best has {self.networks[0].match:.2f}. "
                "No pair is tested against noise or errors of the head model."
            )
        if not self.reliable:
            reason = REASONS[self.networks[0].doubt]
            return f"No reliable network {where}. Even the best pair is in doubt: {reason}."
        best = self.networks[self.reliable[0]]
        first_side, second_side = self.space.columns(best.sources)["hemisphere"]
        ends = (
            "the two hemispheres"
            if first_side != second_side
            else f"two places on the {first_side}"
        )
        return (
            f"{counted(len(self.reliable), 'reliable network')} {where}. "
            f"{'The best' if len(self.reliable) > 1 else 'It'} joins {ends}, "
            f"{100 * best.evidence.apart:.0f} cm apart, at a lag of "
            f"{abs(np.degrees(best.lag)):.0f}°, and is found again in "
            f"{best.evidence.stability:.0%} of random halves of the data."
        )


def find_networks(
    measured: SensorData,
    head: HeadModel,
    band: tuple[float, float],
    induced: bool,
    count: int,
    resamples: int,
    paper: bool = False,
) -> NetworkFindings:
    sensors, gain = _scanned_sensors(measured, head)
    trials = _band_trials(measured, sensors, band, induced)
    if not trials.signals[..., trials.window].any():
        raise InputError(f"{measured.name} has no signal in this --band. Choose another.")
    scanned = (gain, head.space.positions, trials.signals, trials.window, count)
    if paper:
        networks, chance = published_networks(*scanned), np.empty(0)
    else:
        networks, chance = networks_in_trials(
            *scanned,
            resamples,
            lambda rounds: track(rounds, "Resampling", len(rounds)),
            trials.codes,
        )
    if not networks:
        raise InputError(f"{head.model} has no two sources that these sensors see. Give another.")
    if locked := [number for number, pair in enumerate(networks, 1) if pair.doubt == doubts.EVOKED]:
        warn(
            f"The evoked response carries most of pair {listed(locked)}, which is therefore no "
            "reliable network. --induced looks for coupling beyond that response.",
            gravity="grave",
        )
    return NetworkFindings(networks, chance, trials, head.space, band, paper)


def _scanned_sensors(measured: SensorData, head: HeadModel) -> tuple[Array, Array]:
    """Return the (virtual sensors, channels) matrix of a scan, and the gain of those sensors.

    Of the head's whitener, only the projection and the scale of each sensor type are kept. The
    rest would magnify the model's errors where noise is faint, and suppress any network that is
    also active in the baseline. The scan whitens by the data instead.
    """
    kinds = np.array(measured.info.get_channel_types())
    weights = sd_by_type(np.sum(head.whitener**2, axis=0), kinds)
    axes, gains, _ = np.linalg.svd(head.whitener / weights, full_matrices=False)
    colour = (axes / gains).T
    sensors = sensors_for(project_gain(colour, head.gain), None, whitened=True) @ colour
    return sensors @ head.whitener, project_gain(sensors, head.gain)


def _band_trials(
    measured: SensorData, sensors: Array, band: tuple[float, float], induced: bool
) -> BandTrials:
    """`sensors` is (virtual sensors, channels)."""
    low, high = band
    if not 0 < low < high < measured.sfreq / 2:
        raise InputError(
            f"--band must be two rising frequencies between 0 and {measured.sfreq / 2:g} Hz, half "
            f"the rate of {measured.name}, and not {low:g} {high:g}."
        )
    if measured.kind == "evoked":
        raise InputError(
            f"{measured.name} holds an average, and coupling is measured across trials. Give the "
            "epochs or the recording, or map the average with `cortiscope sources power`."
        )
    if low >= measured.info["lowpass"] or high <= measured.info["highpass"]:
        warn(
            f"{measured.name} was filtered to {measured.info['highpass']:g} to "
            f"{measured.info['lowpass']:g} Hz, which leaves little of this band.",
            gravity="grave",
        )
    decim = max(1, int(measured.sfreq / (_SAMPLES_PER_BANDWIDTH * (high - low))))
    if measured.kind == "raw":
        if induced:
            raise InputError("--induced needs trials. Give epochs, or cut some with --condition.")
        return _segments(measured, sensors, band, decim)
    trials = _epochs(measured, sensors, band, decim)
    varying = trials.induced()
    if np.linalg.norm(varying) < 1e-5 * np.linalg.norm(trials.signals):
        raise InputError(
            f"The trials of {measured.name} are all alike, so chance cannot be told from them. "
            "Give the trials as they were recorded."
        )
    return replace(trials, signals=varying) if induced else trials


def _epochs(
    measured: SensorData, sensors: Array, band: tuple[float, float], decim: int
) -> BandTrials:
    """Filter whole epochs, so that no edge effects fall at the ends of the window."""
    whole = replace(measured, window=(None, None))
    if len(whole.data) < _MIN_TRIALS:
        raise InputError(
            f"{measured.name} has {counted(len(whole.data), 'trial')}, and coupling is measured "
            f"across at least {_MIN_TRIALS}. Give more trials, or the recording."
        )
    seconds = measured.samples / measured.sfreq
    needed = _MIN_CYCLES / np.mean(band)
    if seconds < needed:
        raise InputError(
            f"The epochs of {measured.name} last {seconds:.3g} s, and this band takes "
            f"{needed:.3g} s. Cut longer epochs, or choose a higher --band."
        )
    first, stop = measured.span(*measured.window)
    kept = slice(first % decim, None, decim)
    parts = [
        analytic(sensors @ whole.data[batch], measured.sfreq, band)[..., kept].astype(np.complex64)
        for batch in batches(whole.data)
    ]
    window = slice(first // decim, first // decim + len(range(first, stop, decim)))
    step = decim / measured.sfreq
    return BandTrials(np.concatenate(parts), window, whole.times[kept], step, codes=measured.codes)


def _segments(
    measured: SensorData, sensors: Array, band: tuple[float, float], decim: int
) -> BandTrials:
    """Segments do not overlap and are filtered apart, so that halves of them share nothing."""
    sfreq = measured.sfreq
    first, stop = measured.span(*measured.window)
    length = round(sfreq * max(2, 4 / band[0], 4 / (band[1] - band[0])))
    onsets = measured.origin + np.arange(first, stop - length + 1, length) / sfreq
    parts = []
    usable = np.zeros(len(onsets), bool)
    for top in range(0, len(onsets), _SEGMENTS_AT_ONCE):
        batch = slice(top, top + _SEGMENTS_AT_ONCE)
        data, usable[batch] = measured.around(onsets[batch], 0, (length - 1) / sfreq)
        if len(data):
            # A segment yields only its mean, for which fewer samples do.
            signals = analytic(sensors @ data, sfreq, band)[..., :: 3 * decim]
            parts.append(signals.astype(np.complex64))
    if usable.sum() < _MIN_TRIALS:
        raise InputError(
            f"{measured.name} gives {counted(int(usable.sum()), 'usable segment')} of "
            f"{length / sfreq:.3g} s, and coupling is measured across at least {_MIN_TRIALS}. "
            "Give a longer stretch, or a wider --band."
        )
    if not usable.all():
        warn(
            f"Left out, for gaps or bad signal: {(~usable).sum()} of {len(usable)} segments.",
            gravity="minor",
        )
    step = length / sfreq
    return BandTrials(
        np.concatenate(parts), slice(None), onsets + step / 2, step, np.flatnonzero(usable)
    )


def _five_digits(value: float) -> float:
    return float(f"{value:.5g}")
