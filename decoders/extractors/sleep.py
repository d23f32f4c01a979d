"""Extractors of what a scorer of sleep looks for in an epoch."""

from dataclasses import dataclass, replace

import numpy as np

from decoders.examples import Examples
from decoders.inference import subsample_to_fit_memory
from decoders.steps import Extractor
from features.arrays import Array
from features.errors import InputError
from features.sleep.epochs import MIN_FREQUENCY, MIN_SECONDS, EpochMeasures, suits_epochs
from features.sleep.eyes_and_chin import EyeAndChinMeasures


@dataclass
class SleepEpochs(Extractor):
    """Extracts what a scorer of sleep looks for, as about 40 measures of each channel.

    It gives (epochs, channels, measures) of the spectrum, bursts, spindles, alpha and slow waves,
    from frames of 2 s. Epochs must last 10 s or more, and the band must reach 20 Hz.

    References
    ----------
    Berry RB, Brooks R, Gamaldo C, et al. (2017). AASM scoring manual updates for 2017 (version
    2.4). Journal of Clinical Sleep Medicine 13:665-666.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (12, 1, 1280)), [0, 1] * 6
    >>> windows[1::2] += 60 * np.sin(2 * np.pi * np.arange(1280) / 128)  # slow waves of 1 Hz
    >>> model = decoders.Chain(extractors=[decoders.SleepEpochs()], head=decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    def fit_part(self, examples: Examples, seed: int) -> EpochMeasures:
        _check_epochs(examples, "SleepEpochs")
        return EpochMeasures(examples.sampling.sfreq, examples.sampling.max_frequency)


@dataclass
class EyesAndChin(Extractor):
    """Extracts eye movements and muscle tone from the channels that `data.eyes_and_chin` adds.

    It gives (epochs, measures), for epochs of 10 s or more. Slow waves reach the eye channels too,
    so the eyes are also measured against the EEG, and by their correlation. Where a channel is
    absent or dead, the training mean stands in for its measures. `WindowClassifier` gives it the
    EOG and EMG channels of Epochs.

    References
    ----------
    Berry RB, Brooks R, Gamaldo C, et al. (2017). AASM scoring manual updates for 2017 (version
    2.4). Journal of Clinical Sleep Medicine 13:665-666.

    Examples
    --------
    >>> import mne
    >>> import numpy as np
    >>> import decoders
    >>> volts = np.random.default_rng(0).normal(0, 1e-5, (12, 2, 1280))
    >>> volts[1::2, 1] /= 5  # the chin relaxes
    >>> info = mne.create_info(["C3", "Chin"], 128, ["eeg", "emg"])
    >>> epochs = mne.EpochsArray(volts, info, verbose=False)
    >>> model = decoders.Chain(extractors=[decoders.EyesAndChin()], head=decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(model).fit(epochs[4:], ["W", "REM"] * 4)
    >>> classifier.predict(epochs[:4]).tolist()
    ['W', 'REM', 'W', 'REM']
    """

    reads_eyes_and_chin = True

    def fit_part(self, examples: Examples, seed: int) -> EyeAndChinMeasures:
        _check_epochs(examples, "EyesAndChin")
        if not examples.has_eyes_or_chin:
            raise InputError(
                "EyesAndChin needs data.eyes_and_chin=true, and an eye or chin channel that all "
                "the recordings have."
            )
        measures = _eyes_and_chin(examples)
        sample = examples.windows.subset(subsample_to_fit_memory(measures.measured, examples))
        means = np.ma.masked_invalid(measures.measured(sample)).mean(axis=0)
        return replace(measures, fill=means.filled(0.0))


def measure_names(examples: Examples) -> Array:
    """Name the features of `SleepEpochs`, and of any `EyesAndChin` that is joined to it."""
    _, channels, samples = examples.windows.shape
    of_channel = SleepEpochs().fit_part(examples, 0).axis_labels(samples)["measure"]
    names = np.tile(of_channel, (channels, 1))
    if not examples.has_eyes_or_chin:
        return names
    return np.append(names, _eyes_and_chin(examples).axis_labels(samples)["measure"])


def _eyes_and_chin(examples: Examples) -> EyeAndChinMeasures:
    kinds = np.array(examples.auxiliary_types)
    sampling = examples.sampling
    eyes, chin = (np.flatnonzero(kinds == kind).tolist() for kind in ("eog", "emg"))
    return EyeAndChinMeasures(sampling.sfreq, sampling.max_frequency, eyes, chin)


def _check_epochs(examples: Examples, step: str) -> None:
    if not suits_epochs(examples.seconds, examples.sampling.max_frequency):
        raise InputError(
            f"{step} needs a data.window of {MIN_SECONDS:g} s or more, and a band that reaches "
            f"{MIN_FREQUENCY:g} Hz. Lengthen the window, or choose other features."
        )
