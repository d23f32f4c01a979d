"""Simulated sleep: one short cycle of stages for each person, with EEG, eyes and chin."""

import numpy as np
from scipy import ndimage

from cortiscope.io.recording import Event
from cortiscope.io.samples import from_array
from cortiscope.studies.simulate.signals import background, band_noise, rhythm
from cortiscope.studies.study import Row, Study
from features.arrays import Array

SFREQ = 100.0
EPOCH_SECONDS = 30.0
CHANNELS = ["C4-M1", "O2-M1", "E1-M2", "E2-M2", "Chin"]
_TYPES = ["eeg", "eeg", "eog", "eog", "emg"]
_CYCLE = ("W", "N1", "N2", "N3", "N2", "REM", "W", "N1", "N2", "REM")
_SHARES = np.array([2.0, 1.0, 4.0, 3.5, 2.5, 2.5, 0.7, 0.7, 2.0, 1.5])
# Each ingredient's size in µV.
_INGREDIENTS = ("alpha", "theta", "slow waves", "spindles", "slow eyes", "rapid eyes", "tone")
_SIZES = {
    "W": (9.0, 3.0, 5.0, 1.0, 8.0, 40.0, 12.0),
    "N1": (4.0, 6.0, 8.0, 2.0, 20.0, 5.0, 7.0),
    "N2": (2.5, 7.0, 15.0, 14.0, 4.0, 2.0, 5.0),
    "N3": (2.5, 8.0, 32.0, 9.0, 3.0, 2.0, 4.5),
    "REM": (3.5, 6.0, 8.0, 1.5, 6.0, 35.0, 2.0),
}
_PERSON_LOG_SD, _EPOCH_LOG_SD = 0.3, 0.3
_CHANGE_SECONDS = 40.0


def simulate_nights(subjects: int, seconds: float, effect: float, seed: int) -> Study:
    """People differ in gain, slope and the size of each ingredient, and stages fade into each
    other. With an `effect` of 0, all stages are alike."""
    rows = []
    for index in range(subjects):
        rng = np.random.default_rng([seed, index])
        subject = f"sim{seed}-{index + 1:02d}"
        name = f"simulated/{subject}"
        ends = np.cumsum(_SHARES * rng.lognormal(0, 0.35, len(_SHARES)))
        epochs = max(int(seconds // EPOCH_SECONDS), 1)
        places = np.searchsorted(ends, (np.arange(epochs) + 0.5) / epochs * ends[-1])
        # Each begins elsewhere in the cycle, or the time alone would tell the stage.
        stages = [_CYCLE[place] for place in np.roll(places, index * epochs // subjects)]
        recording = from_array(name, _signal(rng, stages, effect), SFREQ, CHANNELS, _TYPES)
        events = [Event(n * EPOCH_SECONDS, EPOCH_SECONDS, stage) for n, stage in enumerate(stages)]
        rows.append(Row.whole(recording, subject, events))
    return Study("The simulated cohort", rows, [], simulated=True)


def _signal(rng: np.random.Generator, stages: list[str], effect: float) -> Array:
    usual = np.log([*_SIZES.values()]).mean(axis=0)
    logs = usual + effect * (np.log([_SIZES[stage] for stage in stages]) - usual)
    logs += rng.normal(0, _PERSON_LOG_SD, len(_INGREDIENTS))
    logs += rng.normal(0, _EPOCH_LOG_SD, logs.shape)
    courses = np.repeat(logs.T, round(EPOCH_SECONDS * SFREQ), axis=1)
    courses = np.exp(ndimage.uniform_filter1d(courses, round(_CHANGE_SECONDS * SFREQ)))
    samples = courses.shape[1]

    def now_and_then() -> Array:
        """An envelope that is off for most of the time, and on for about a second."""
        return np.clip(rhythm(rng, samples, SFREQ, 0, 0.3) - 1, 0, 1)

    alpha, theta, slow, spindles, rolling, saccades, tone = courses * [
        rhythm(rng, samples, SFREQ, rng.normal(10, 0.7), 0.7),
        rhythm(rng, samples, SFREQ, 5.5, 1.3),
        band_noise(rng, samples, SFREQ, (0.5, 2.0)),
        2 * now_and_then() * rhythm(rng, samples, SFREQ, rng.normal(13, 0.6), 0.4),
        band_noise(rng, samples, SFREQ, (0.2, 0.6)),
        2 * now_and_then() * band_noise(rng, samples, SFREQ, (0.5, 4.0)),
        band_noise(rng, samples, SFREQ, (12.0, 50.0)),
    ]
    gaze = rolling + saccades
    signal = np.array(
        [
            0.5 * alpha + theta + slow + spindles + 0.15 * tone,
            1.3 * alpha + 0.7 * theta + 0.5 * slow + 0.3 * spindles + 0.15 * tone,
            gaze + 0.4 * slow,
            -gaze + 0.4 * slow,
            tone,
        ]
    )
    noise = background(rng, signal.shape, SFREQ, rng.normal(1.6, 0.15))
    signal += np.array([[11.0], [9.0], [7.0], [7.0], [1.5]]) * noise
    return np.asarray(rng.lognormal(0, 0.25) * rng.lognormal(0, 0.1, (len(CHANNELS), 1)) * signal)
