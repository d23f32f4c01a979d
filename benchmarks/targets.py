"""A number for each of eegmat's 18 people: planted in a rhythm's size, or dealt at random.

A rhythm of 9 to 11 Hz and up to 15 µV RMS is added to five posterior channels, in a minute of each
person's rest. Its size follows a made-up age of 20 to 80. The random numbers are estimated from the
band power of the unchanged recordings.
"""

import warnings
from pathlib import Path

import mne
import numpy as np
from common import dataset, run_parts, train
from scipy import signal

import cortiscope
from cortiscope.training.numbers import training_means
from decoders.examples import Examples
from decoders.folds import WindowMetadata, number_split
from decoders.heads.tuning import TunedHead
from decoders.preprocessing import Sampling
from decoders.statistics.agreement import bootstrap_counts
from decoders.statistics.scores import interval, number_scores, subject_means
from decoders.statistics.significance import number_test
from decoders.windows import SlidingWindows
from features.bandpower import BandPower
from features.statistics import ALPHA

POSTERIOR = ["O1", "O2", "P3", "P4", "Pz"]
DEALS = 400


def write_planted(folder, seed):
    """Add a 9 to 11 Hz rhythm to a minute of each person's rest: 15 µV RMS at an "age" of 80."""
    rng, lines = np.random.default_rng(seed), ["path,subject,age"]
    band = signal.butter(2, [9, 11], "band", fs=125, output="sos")
    for number, path in enumerate(sorted(dataset("eegmat").rglob("*_1.edf"))):
        recording, age = cortiscope.read(path), rng.uniform(20, 80)
        names = [name.removeprefix("EEG ") for name in recording.channel_names[:19]]
        samples = signal.resample_poly(recording.get_data(0, 60)[:19], 1, 4, axis=1)
        rhythm = signal.sosfilt(band, rng.standard_normal(samples.shape[1]))
        samples += np.outer(np.isin(names, POSTERIOR), rhythm / rhythm.std()) * 15 * age / 80
        raw = mne.io.RawArray(1e-6 * samples, mne.create_info(names, 125, "eeg"), verbose="error")
        raw.save(folder / f"{number}_raw.fif", overwrite=True, verbose="error")
        lines.append(f"{number}_raw.fif,S{number},{age:.1f}")
    (folder / "planted.csv").write_text("\n".join(lines) + "\n")
    return folder / "planted.csv"


def planted(folder: Path, _):
    manifest = write_planted(folder, seed=0)
    for model in ("bandpower", "baf", "covariance", "oscillations", "envelope"):
        settings = (f"model={model}", "data.target=age", "data.hop=4", "shuffles=0")
        run = train(folder / model, *settings, manifest=manifest)
        print(
            f"{model}: r {run['correlation']:.2f}, off by {run['mae']:.1f}, "
            f"guessing by {run['guess_mae']:.1f}"
        )


def dealt_at_random(*_):
    """Cross-validate the head on band power, which needs no fit and so is computed once."""
    with warnings.catch_warnings(action="ignore"):
        study = cortiscope.windows(
            dataset("eegmat") / "manifest.csv", "model=bandpower", "data.hop=8"
        )
    features = BandPower(study.sfreq, 45.0, [])(study.windows)
    people, rows = (np.unique(key, return_inverse=True)[1] for key in (study.subjects, study.paths))
    metadata = WindowMetadata(people, people, rows, rows, study.onsets, study.onsets + 4)
    unread = SlidingWindows(np.zeros((1, 1)), np.zeros(len(rows), dtype=int), 1)
    for name, units in (("person", people), ("row", rows)):
        results = []
        for seed in range(DEALS):
            numbers = np.random.default_rng(seed + DEALS).uniform(20, 80, (36, 1))[units]
            examples = Examples(unread, numbers, ("number",), metadata, Sampling(1, 0.5), False)
            folds = number_split(metadata, numbers[:, 0], units, 6, seed).folds
            estimates = np.empty_like(numbers)
            for fitted, held in folds:
                head = TunedHead(decorrelate=False).fit_part(
                    features[fitted], examples.subset(fitted), seed
                )
                estimates[held] = head.predict(features[held])
            estimates, first = subject_means(estimates, units)
            true, guesses = numbers[first], training_means(numbers, units, folds)[first]
            draws = np.vstack([np.ones(18), bootstrap_counts(18, seed)])
            r, *samples = number_scores(true, estimates, guesses, people[first], draws)[
                "correlation"
            ]
            test = number_test(true - guesses, estimates - guesses, people[first], True, seed)
            small = test.p_value <= ALPHA
            results.append((r, small, small and interval(np.array(samples), 18)[0] > 0))
        r, small, called = np.transpose(results)
        print(
            f"A number for each {name}, {DEALS} deals: r {r.mean():.2f} (SD {r.std():.2f}), "
            f"p <= 0.05 in {small.mean():.1%}, called above chance in {called.mean():.1%}"
        )


if __name__ == "__main__":
    run_parts(__doc__, planted, dealt_at_random)
