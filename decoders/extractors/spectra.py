"""Extractors of power, and of the shape of a spectrum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from decoders.examples import Examples
from decoders.extractors.bands import check_named_bands
from decoders.inference import subsample_to_fit_memory
from decoders.preprocessing import Sampling
from decoders.steps import Extractor, sampling_up_to
from features.arrays import evenly
from features.bandpower import BandPower
from features.errors import InputError
from features.oscillations.descriptors import (
    bands_within,
    fill_values,
)
from features.spectral.descriptors import SignalDescriptors
from features.spectral.lines import MAX_CHANNELS, MAX_LINES, LineStrengths, find_lines
from features.spectral.measures import WindowMeasures
from features.speech.high_gamma import BinnedPower, high_gamma
from features.stored import WindowFormat

_VALUES_FOR_LINES = 2**22
_WINDOWS_FOR_LINES = 500
_MIN_POWER_SECONDS = 0.2


@dataclass
class BandPowers(Extractor):
    """Extracts each channel's log power in delta, theta, alpha, beta and gamma.

    It gives (windows, channels, bands), up to 45 Hz on the scalp. Elsewhere it adds high gamma, up
    to 100 Hz. For a target that moves, it adds the powers in the window's last half and quarter, if
    those last 0.2 s or more.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2] *= 2
    >>> model = decoders.Chain(extractors=[decoders.BandPowers()], head=decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    def fit_part(self, examples: Examples, seed: int) -> BandPower:
        sfreq = examples.sampling.sfreq
        samples = examples.windows.samples
        recent = []
        # A target is read at the window's end, so the power just before it is added.
        if examples.momentary:
            shortest = _MIN_POWER_SECONDS * sfreq
            recent = [count for count in (samples // 2, samples // 4) if count >= shortest]
        return BandPower(sfreq, examples.sampling.max_frequency, recent)


@dataclass
class Descriptors(Extractor):
    """Extracts about 50 descriptors of each channel's spectrum and waveform.

    It gives (windows, channels, descriptors): the power and its shares in narrow bands, the
    classical bands and their ratios, the spectrum's slope, median, edge and entropy, Hjorth's
    parameters, line length, permutation entropy, and the share of half seconds with an SD below 2.5
    µV (suppression). Of the signal and of its differences it gives the skewness, kurtosis and zero
    crossings, and how the amplitude varies within the window. `predict --features` writes them with
    their names.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 1, 256)), [0, 1] * 10
    >>> windows[1::2] = windows[1::2].cumsum(axis=2) / 5  # a steeper spectrum
    >>> model = decoders.Chain(extractors=[decoders.Descriptors()], head=decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    def fit_part(self, examples: Examples, seed: int) -> SignalDescriptors:
        sampling = examples.sampling
        _, channels, samples = examples.windows.shape
        descriptors = SignalDescriptors(sampling.sfreq, sampling.max_frequency)
        if not descriptors.fits(WindowFormat(sampling.sfreq, channels, samples, 0.0)):
            raise InputError(
                f"A window of {examples.seconds:g} s is too short for descriptors. Lengthen it."
            )
        return descriptors


@dataclass
class SpectralMeasures(Extractor):
    """Extracts band power, the aperiodic slope and offset, peak frequencies and coupling.

    They are the measures that [group studies](../methods/group-studies.md) compare, here taken of
    each window. The coupling is that of gamma's amplitude to theta's phase.

    Parameters
    ----------
    bands
        Names and edges in Hz, such as `{"theta": [5, 10], "gamma": [30, 90]}`. By default, delta to
        gamma.
    pool
        Whether to measure all channels together. By default, if each subject has one label.

    References
    ----------
    Donoghue T, Haller M, Peterson EJ, et al. (2020). Parameterizing neural power spectra into
    periodic and aperiodic components. Nature Neuroscience 23:1655-1665.

    Tort ABL, Komorowski R, Eichenbaum H, Kopell N (2010). Measuring phase-amplitude coupling
    between neuronal oscillations of different frequencies. Journal of Neurophysiology
    104:1195-1210.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (12, 2, 512)), [0, 1] * 6
    >>> windows[1::2] += 20 * np.sin(2 * np.pi * 7 * np.arange(512) / 128)
    >>> measures = decoders.SpectralMeasures(pool=True)
    >>> model = decoders.Chain(extractors=[measures], head=decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    bands: Any = None
    pool: bool | None = None

    def __post_init__(self) -> None:
        check_named_bands(self.bands)

    def fit_part(self, examples: Examples, seed: int) -> WindowMeasures:
        sampling = examples.sampling
        _, channels, samples = examples.windows.shape
        bands = bands_within((1.0, sampling.max_frequency), self.bands)
        pool = examples.one_label_each if self.pool is None else self.pool
        measures = WindowMeasures(sampling.sfreq, bands, pool, sampling.stop_bands)
        if not measures.fits(WindowFormat(sampling.sfreq, channels, samples, 0.0)):
            raise InputError(
                f"A window of {examples.seconds:g} s holds too few frequencies for spectral "
                "measures. Lengthen it, or widen the band."
            )
        sample = examples.windows.subset(subsample_to_fit_memory(measures.measured, examples))
        return replace(measures, fill=fill_values(measures.measured(sample)))


@dataclass
class SpectralLines(Extractor):
    """Extracts the strength of narrow spectral lines, such as the response to a flicker.

    For each class it seeks frequencies from 3 Hz whose power stands out from the bins beside them
    more than in the other classes. The test is corrected for all channels, frequencies and classes,
    at 1%. It leaves out the mains, and adds the second and third harmonics.

    Each line's strength is its canonical correlation with a sine and a cosine, on the 12 channels
    that show the lines best. Unlike in the paper, it is measured against the noise within 4 Hz of
    the line. Against the whole band, alpha and drift would set the filter.

    Parameters
    ----------
    frequencies
        Up to 256 lines in Hz, harmonics included. By default, those that tell the training classes
        apart.

    References
    ----------
    Lin Z, Zhang C, Wu W, Gao X (2006). Frequency recognition based on canonical correlation
    analysis for SSVEP-based BCIs. IEEE Transactions on Biomedical Engineering 53:2610-2614.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows += 5 * np.sin(2 * np.pi * np.outer([12, 15] * 10, np.arange(256) / 128))[:, None]
    >>> lines = decoders.SpectralLines(frequencies=[12, 15])
    >>> model = decoders.Chain(extractors=[lines], head=decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    frequencies: list[float] | None = None

    def fit_part(self, examples: Examples, seed: int) -> LineStrengths:
        sfreq, limit = examples.sampling.sfreq, examples.sampling.max_frequency
        count, channels, samples = examples.windows.shape
        most = min(max(_VALUES_FOR_LINES // (channels * samples), 100), _WINDOWS_FOR_LINES)
        sample = examples.subset(evenly(count, most, examples.strata))
        lines, clarity = find_lines(
            sample.windows, sample.strata, sample.metadata.trial, sfreq, limit
        )
        if not (lines := self.frequencies or lines):
            raise InputError(
                "No class has a narrow spectral line that the others lack. Give SpectralLines its "
                "frequencies, or choose other features."
            )
        if not (len(lines) <= MAX_LINES and all(0 < hz < sfreq / 2 for hz in lines)):
            raise InputError(
                f"SpectralLines takes up to {MAX_LINES} frequencies between 0 and {sfreq / 2:g} Hz."
            )
        sizes = np.median(np.diff(sample.windows[:: -(-most // 32)]).std(axis=2), axis=0)
        picked = np.sort(np.argsort(-clarity, kind="stable")[:MAX_CHANNELS])
        gains = np.diag(1 / np.where(sizes > 0, sizes, np.inf))[picked]
        return LineStrengths(sfreq, [*map(float, lines)], gains)


@dataclass
class HighGamma(Extractor):
    """Extracts each channel's log power from 70 to 150 Hz, in bins of 75 ms.

    Words differ in their time course, so this is the baseline of `experiment=words`. Below a
    sampling rate of 334 Hz, the band ends at 0.45 of the rate and begins at two thirds of that,
    or at 70 Hz if that is lower.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[0::2, :, :128] *= 3  # early in one class,
    >>> windows[1::2, :, 128:] *= 3  # and late in the other
    >>> model = decoders.Chain(extractors=[decoders.HighGamma()], head=decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(model, sfreq=512)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    def sampling(self, native: float, scalp: bool) -> Sampling:
        return sampling_up_to(high_gamma(native, 0.45 * native)[1], native)

    def fit_part(self, examples: Examples, seed: int) -> BinnedPower:
        sampling = examples.sampling
        return BinnedPower(sampling.sfreq, high_gamma(sampling.sfreq, sampling.max_frequency))
