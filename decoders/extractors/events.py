"""Extractors that detect events in each window: oscillations, spikes and ripples."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from decoders.examples import Examples
from decoders.extractors.bands import check_named_bands
from decoders.inference import subsample_to_fit_memory
from decoders.preprocessing import Sampling
from decoders.steps import Extractor, usual_limit
from features.epilepsy.event_rates import EventRates
from features.errors import InputError, check_choice
from features.oscillations.descriptors import (
    DETECTORS,
    Describer,
    bands_within,
    fill_values,
    method_named,
)

_MIN_EVENT_SECONDS = 2.0
# The sampling rates, in Hz, at which spikes and ripples are sought, and those that ripples need.
_SPIKE_RATE_HZ = 512.0
_RIPPLE_RATE_HZ = 2000.0
_MIN_RIPPLE_RATE_HZ = 625.0
_MIN_FAST_RIPPLE_RATE_HZ = 1250.0


@dataclass
class Oscillations(Extractor):
    """Detects oscillations in each window, and extracts their rate, occupancy and shape.

    The descriptors are those of [`OscillationDescriptors`](features.md#oscillationdescriptors).

    Parameters
    ----------
    detector
        `peaks` or `cyclic`.
    min_frequency, max_frequency
        The band in Hz. By default from 1, or what a window can hold, to 45 on the scalp and 100
        elsewhere.
    bands
        Names and edges in Hz, such as `{"theta": [5, 10]}`. By default, delta to gamma.
    preset, threshold, tolerance, min_cycles, excess
        The [detector's settings](settings.md#model-oscillations). None keeps its default.
    pool
        Whether to describe all channels together. By default, if each subject has one label.

    References
    ----------
    Ma L, Sands T, Khodagholy D, Gelinas J. Time domain-based oscillatory feature extraction for
    high spatiotemporal resolution neurophysiologic data.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (12, 1, 512)), [0, 1] * 6
    >>> windows[1::2] += 50 * np.sin(2 * np.pi * 10 * np.arange(512) / 128)
    >>> alpha = decoders.Oscillations(min_frequency=6, max_frequency=14)
    >>> model = decoders.Chain(extractors=[alpha], head=decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    detector: str = "peaks"
    min_frequency: float | None = None
    max_frequency: float | None = None
    bands: Any = None
    preset: str | None = None
    threshold: float | None = None
    tolerance: float | None = None
    min_cycles: float | None = None
    excess: float | None = None
    pool: bool | None = None

    def __post_init__(self) -> None:
        check_choice("model.detector", self.detector, DETECTORS)
        if self.detector != "peaks" and self.tolerance is not None:
            raise InputError("model.tolerance belongs to model.detector=peaks.")
        check_named_bands(self.bands)
        if self.max_frequency is not None and not self.max_frequency >= 4:
            raise InputError(f"model.max_frequency must be 4 Hz or more, not {self.max_frequency}.")

    def sampling(self, native: float, scalp: bool) -> Sampling:
        most = native / method_named(self.detector).SAMPLES_IN_A_CYCLE
        limit = self.max_frequency or min(usual_limit(scalp), most)
        if limit > most:
            raise InputError(
                f"model.max_frequency={limit:g} is too high for this detector in a recording at "
                f"{native:g} Hz. Lower it to {most:g} or less."
            )
        return Sampling(float(2 ** np.ceil(np.log2(min(native, 5 * limit)))), limit)

    def fit_part(self, examples: Examples, seed: int) -> Describer:
        describer = self._describer(examples)
        sample = examples.windows.subset(subsample_to_fit_memory(describer.measured, examples))
        return replace(describer, fill=fill_values(describer.measured(sample)))

    def _describer(self, examples: Examples) -> Describer:
        kind = method_named(self.detector)
        seconds = examples.seconds
        low = max(1.0, kind.CYCLES / seconds) if self.min_frequency is None else self.min_frequency
        high = min(self.max_frequency or np.inf, examples.sampling.max_frequency)
        names = ("preset", "threshold", "tolerance", "min_cycles", "excess")
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        try:
            method = kind.for_signal(examples.sampling.sfreq, seconds, (low, high), **given)
        except InputError as error:
            raise InputError(
                f"model=oscillations, with data.window={seconds:g}: {error}"
            ) from error
        pool = examples.one_label_each if self.pool is None else self.pool
        return Describer(self.detector, vars(method), bands_within(method.band, self.bands), pool)


@dataclass
class EpilepticEvents(Extractor):
    """Detects spikes and ripples in each window, and extracts their rates.

    Windows must last 2 s or more. For ripples, list it first in a chain, since the first extractor
    chooses the rate. [Epilepsy](../methods/epilepsy.md) says when to use it.

    Parameters
    ----------
    spikes
        Whether to count spikes.
    ripples
        Whether to count each kind of ripple. By default, in intracranial recordings at 625 Hz or
        more.
    pool
        Whether to give only the channels' mean and the busiest channel. By default, if each subject
        has one label.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (12, 1, 1024)), [0, 1] * 6
    >>> windows[1::2, 0, 500:521] -= 400 * np.bartlett(21)  # a spike,
    >>> windows[1::2, 0, 520:584] -= 100 * np.hanning(64)  # and its slow wave
    >>> spikes = decoders.EpilepticEvents(ripples=False)
    >>> model = decoders.Chain(extractors=[spikes], head=decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(model, sfreq=256)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    spikes: bool = True
    ripples: bool | None = None
    pool: bool | None = None

    def sampling(self, native: float, scalp: bool) -> Sampling:
        fast_enough = native >= _MIN_RIPPLE_RATE_HZ
        ripples = fast_enough and not scalp if self.ripples is None else self.ripples
        if (ripples and not fast_enough) or not (ripples or self.spikes):
            raise InputError(
                f"model=epilepsy needs model.spikes, or model.ripples with recordings at "
                f"{_MIN_RIPPLE_RATE_HZ:g} Hz or more, and one has {native:g} Hz. Keep the spikes "
                "alone."
            )
        if not ripples:
            sfreq = min(native, _SPIKE_RATE_HZ)
            return Sampling(sfreq, min(0.4 * sfreq, 70.0))
        highest = 500.0 if native >= _MIN_FAST_RIPPLE_RATE_HZ else 250.0
        return Sampling(min(native, _RIPPLE_RATE_HZ), highest)

    def fit_part(self, examples: Examples, seed: int) -> EventRates:
        sfreq, highest = examples.sampling.sfreq, examples.sampling.max_frequency
        if examples.seconds < _MIN_EVENT_SECONDS:
            raise InputError(
                f"model=epilepsy needs a data.window of {_MIN_EVENT_SECONDS:g} s or more."
            )
        band = None
        if self.ripples is not False and sfreq >= _MIN_RIPPLE_RATE_HZ and highest >= 250:
            band = [80.0, 500.0 if highest >= 500 else 250.0]
        if band is None and (self.ripples or not self.spikes):
            raise InputError(
                "Ripples need a faster rate than the chain's first extractor asks for. List "
                "EpilepticEvents first."
            )
        pool = examples.one_label_each if self.pool is None else self.pool
        return EventRates(
            sfreq,
            band,
            self.spikes,
            pool,
            by_level=True,
            fixed_rate=True,
            clear_spikes=True,
            confirm_ripples=True,
        )
