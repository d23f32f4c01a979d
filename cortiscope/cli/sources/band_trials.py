"""From epochs or a recording to trials of one band, on virtual sensors."""

from dataclasses import replace

import numpy as np

from cortiscope.io.wording import counted
from cortiscope.sources.heads.head import Head
from cortiscope.sources.heads.whitening import scales
from cortiscope.sources.results.networks import BandTrials
from cortiscope.sources.signals.measured import Measured
from features.arrays import Array, batches
from features.errors import InputError, warn
from features.sources.network_trials import analytic
from features.sources.networks import sensors_for
from features.sources.sensors import seen_by

_FEWEST_TRIALS, _FEWEST_CYCLES = 4, 2
_SAMPLES_PER_BANDWIDTH = 8
_SEGMENTS_AT_ONCE = 32


def scanned_sensors(measured: Measured, head: Head) -> tuple[Array, Array]:
    """Return the (virtual sensors, channels) matrix of a scan, and the gain of those sensors.

    Of the head's whitener, only the projection and the scale of each sensor type are kept. The
    rest would magnify the model's errors where noise is faint, and suppress any network that is
    also active in the baseline. The scan whitens by the data instead.
    """
    kinds = np.array(measured.info.get_channel_types())
    weights = scales(np.sum(head.whitener**2, axis=0), kinds)
    axes, gains, _ = np.linalg.svd(head.whitener / weights, full_matrices=False)
    colour = (axes / gains).T
    sensors = sensors_for(seen_by(colour, head.gain), None, whitened=True) @ colour
    return sensors @ head.whitener, seen_by(sensors, head.gain)


def band_trials(
    measured: Measured, sensors: Array, band: tuple[float, float], induced: bool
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
            f"{measured.info['lowpass']:g} Hz, which leaves little of this band."
        )
    every = max(1, int(measured.sfreq / (_SAMPLES_PER_BANDWIDTH * (high - low))))
    if measured.kind == "raw":
        if induced:
            raise InputError("--induced needs trials. Give epochs, or cut some with --condition.")
        return _segments(measured, sensors, band, every)
    trials = _epochs(measured, sensors, band, every)
    varying = trials.induced()
    if np.linalg.norm(varying) < 1e-5 * np.linalg.norm(trials.signals):
        raise InputError(
            f"The trials of {measured.name} are all alike, so chance cannot be told from them. "
            "Give the trials as they were recorded."
        )
    return replace(trials, signals=varying) if induced else trials


def _epochs(
    measured: Measured, sensors: Array, band: tuple[float, float], every: int
) -> BandTrials:
    """Whole epochs are filtered, so that the window has no edges of its own."""
    whole = replace(measured, window=(None, None))
    if len(whole.data) < _FEWEST_TRIALS:
        raise InputError(
            f"{measured.name} has {counted(len(whole.data), 'trial')}, and coupling is measured "
            f"across at least {_FEWEST_TRIALS}. Give more trials, or the recording."
        )
    seconds, needed = measured.samples / measured.sfreq, _FEWEST_CYCLES / np.mean(band)
    if seconds < needed:
        raise InputError(
            f"The epochs of {measured.name} last {seconds:.3g} s, and this band takes "
            f"{needed:.3g} s. Cut longer epochs, or choose a higher --band."
        )
    first, stop = measured.span(*measured.window)
    kept = slice(first % every, None, every)
    parts = [
        analytic(sensors @ whole.data[batch], measured.sfreq, band)[..., kept].astype(np.complex64)
        for batch in batches(whole.data)
    ]
    window = slice(first // every, first // every + len(range(first, stop, every)))
    step = every / measured.sfreq
    return BandTrials(np.concatenate(parts), window, whole.times[kept], step, codes=measured.codes)


def _segments(
    measured: Measured, sensors: Array, band: tuple[float, float], every: int
) -> BandTrials:
    """Segments do not overlap and are filtered apart, so that halves of them share nothing."""
    sfreq, (first, stop) = measured.sfreq, measured.span(*measured.window)
    length = round(sfreq * max(2, 4 / band[0], 4 / (band[1] - band[0])))
    onsets = measured.origin + np.arange(first, stop - length + 1, length) / sfreq
    parts, usable = [], np.zeros(len(onsets), bool)
    for top in range(0, len(onsets), _SEGMENTS_AT_ONCE):
        batch = slice(top, top + _SEGMENTS_AT_ONCE)
        data, usable[batch] = measured.around(onsets[batch], 0, (length - 1) / sfreq)
        if len(data):
            # A segment yields only its mean, for which fewer samples do.
            signals = analytic(sensors @ data, sfreq, band)[..., :: 3 * every]
            parts.append(signals.astype(np.complex64))
    if usable.sum() < _FEWEST_TRIALS:
        raise InputError(
            f"{measured.name} gives {counted(int(usable.sum()), 'usable segment')} of "
            f"{length / sfreq:.3g} s, and coupling is measured across at least {_FEWEST_TRIALS}. "
            "Give a longer stretch, or a wider --band."
        )
    if not usable.all():
        warn(f"Left out, for gaps or bad signal: {(~usable).sum()} of {len(usable)} segments.")
    step = length / sfreq
    return BandTrials(
        np.concatenate(parts), slice(None), onsets + step / 2, step, np.flatnonzero(usable)
    )
