"""Preprocessing: its stored settings, and the resampler and filters that carry them out.

Every step is causal and keeps its state between chunks, so the output is the same whether the
samples come from a file or one by one.

Method: Preprocessing
---------------------
Every step is causal, so a window is the same however its samples arrive. The
[settings](settings.md#data-windows) choose the steps.

1. **The reference** is by default the average for 16 or more scalp electrodes, and otherwise stays
   as recorded. Pairs such as `Fp1-Fp2` take none.
2. **Resampling** is to the rate that the model asks for, by a Kaiser filter with aliases 80 dB
   down. It delays the signal by 16 samples of the new rate (62.5 ms at 256 Hz), whatever the old
   rate. For the envelope network it has minimum phase, and delays by about 3 samples.
3. **The high-pass** is a second-order Butterworth filter.
4. **Notches** are 2 Hz wide, at the mains and its harmonics. Both 50 and 60 Hz are removed by
   default, so that a predictor works in any country.
5. **Stop bands** are 80 dB down throughout, so that no learnt filter can recover them. The slopes
   lie outside the band: `[30,inf]` is 3 dB down near 25 Hz.
6. **Windows** never span a gap or a break.

The members of an ensemble may each have their own rate. The quicker ones are then held back to the
slowest resampler's delay, so that all their windows cover the same stretch of time.

The eye or heart channels that a [signal step](decoders.md#eyeregression) reads are resampled and
filtered like the inputs, but not re-referenced. A channel that is an input, a target, in
`data.exclude` or marked bad is not among them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from annotated_types import Ge, Interval, MaxLen, MinLen
from scipy import fft, interpolate, signal

from features import filters
from features.arrays import Array
from features.compiled import compiled
from features.quality import LIMITS, QualityLimits
from features.stored import Key, one_of, part, require

REVISION = 1
"""Of the algorithms that no stored number describes: the resampler, and the checks of quality and
for excursions. A test holds their output. To change it, raise this and keep the old way too."""
FLAT_SHARE = 0.42
"""The resampler is flat up to this share of its rate."""
AUXILIARY_TYPES = ("eog", "ecg", "emg")

_PROTOTYPE_OVERSAMPLING = 32
_MAX_WINDOW_VALUES = 2**27
_MAX_NOTCHES = 50_000
_Names = Annotated[list[str], MaxLen(8192)]
_Rate = Annotated[float, Interval(ge=1, le=1e6)]
_Weight = Annotated[float, Interval(ge=-1e12, le=1e12)]

_butterworth = lru_cache(signal.butter)  # A study's recordings mostly have one rate.


@part("sampling")
@dataclass(frozen=True)
class Sampling:
    """The rate and band at which a model, or one member of an ensemble, reads the signal."""

    sfreq: Annotated[_Rate, Key("sfreq")]
    max_frequency: Annotated[float, Key("max_frequency")]
    """The highest frequency in use, in Hz."""
    stop_bands: Annotated[tuple[tuple[float, float], ...], Key("stop_bands"), MaxLen(1000)] = ()
    """The bands that preprocessing removes."""
    minimum_phase: Annotated[bool, Key("minimum_phase")] = False
    """Whether to resample with the least delay, at the cost of the waves' shapes."""
    may_narrow: Annotated[bool, Key("may_narrow")] = False
    """If true, `max_frequency` is an upper limit, and low-passed recordings may fall short."""

    def gives_signal_of(self, other: Self) -> bool:
        """No filter depends on `max_frequency`, so samplings that differ only there are alike."""
        return other == replace(
            self, max_frequency=other.max_frequency, may_narrow=other.may_narrow
        )


@part("filter_design")
@dataclass(frozen=True)
class FilterDesign:
    """The constants of the filters, which no setting of a run changes."""

    highpass_order: Annotated[int, Key("highpass_order"), Interval(ge=1, le=16)] = 2
    notch_width: Annotated[float, Key("notch_width"), Interval(ge=0.01, le=10)] = 2.0
    """In Hz, between the points that are 3 dB down."""
    stop_order: Annotated[int, Key("stop_order"), Interval(ge=1, le=32)] = 16
    stop_decibels: Annotated[float, Key("stop_decibels"), Interval(ge=1, le=200)] = 80.0
    """The stop bands are deep, since a learnt filter would undo a mild attenuation."""
    resampler_delay: Annotated[int, Key("resampler_delay"), Interval(ge=1, le=64)] = 16
    """The filter's half-length, in new samples. It is the same from every rate, equal ones too."""
    minimum_phase_delay: Annotated[int, Key("minimum_phase_delay"), Interval(ge=0, le=64)] = 3
    """About how many new samples the same filter lags at minimum phase."""
    kaiser_beta: Annotated[float, Key("kaiser_beta"), Interval(ge=0, le=20)] = 8.0

    def delay(self, sampling: Sampling) -> float:
        """Return the seconds by which the resampler delays the signal."""
        samples = self.minimum_phase_delay if sampling.minimum_phase else self.resampler_delay
        return samples / sampling.sfreq

    def sections(
        self,
        sfreq: float,
        highpass: float | None,
        notch: Sequence[float],
        stop_bands: Sequence[Sequence[float]] = (),
    ) -> Array:
        """Return a Butterworth high-pass, notches and Chebyshev II stop bands, for `sosfilt`."""
        sections = [np.array([[1.0, 0, 0, 1, 0, 0]])]
        if highpass:
            order = self.highpass_order
            sections.append(_butterworth(order, highpass, "highpass", fs=sfreq, output="sos"))
        lines = {line for mains in notch for line in np.arange(mains, sfreq / 2, mains)}
        for line in sorted(lines):
            b, a = signal.iirnotch(line, line / self.notch_width, fs=sfreq)
            sections.append(np.r_[b, a][np.newaxis])
        for low, high in stop_bands:
            edges, kind = ([low, high], "bandstop") if low else (high, "highpass")
            if high >= sfreq / 2:
                edges = low
                kind = "lowpass"
            order, decibels = self.stop_order, self.stop_decibels
            sections.append(signal.cheby2(order, decibels, edges, kind, fs=sfreq, output="sos"))
        return np.vstack(sections)


DEFAULT_DESIGN = FilterDesign()


@part("pipeline")
@dataclass(frozen=True)
class Pipeline:
    """All that leads from a recording's channels to a model's windows.

    `sfreq`, `max_frequency`, `stop_bands` and `minimum_phase` are the sampling of the model, or of
    the first member of an ensemble.
    """

    channels: Annotated[_Names, Key("channels"), MinLen(1)]
    """The inputs: electrodes, or pairs such as `Fp1-Fp2`."""
    units: Annotated[list[str], Key("units")]
    reference: Annotated[_Names, Key("reference")]
    referenced: Annotated[_Names, Key("referenced")]
    """The inputs from which the mean of the `reference` channels is taken."""
    sfreq: Annotated[_Rate, Key("sfreq")]
    max_frequency: Annotated[float, Key("max_frequency")]
    highpass: Annotated[float | None, Key("highpass")]
    notch: Annotated[list[Annotated[float, Ge(10)]], Key("notch")]
    """Mains frequencies, which are removed with their harmonics."""
    window: Annotated[float, Key("window")]
    hop: Annotated[float, Key("hop")]
    stop_bands: Annotated[list[list[float]], Key("stop_bands"), MaxLen(1000)] = field(
        default_factory=list
    )
    minimum_phase: Annotated[bool, Key("minimum_phase")] = False
    sources: Annotated[_Names, Key("sources")] = field(default_factory=list)
    """The source time courses that the decoder reads in place of the channels, if any."""
    unmixing: Annotated[list[list[_Weight]], Key("unmixing")] = field(default_factory=list)
    """(sources, channels): the filters that give those, in nAm."""
    other_samplings: Annotated[list[Sampling], Key("other_samplings"), MaxLen(63)] = field(
        default_factory=list
    )
    """Those of the further members of an ensemble."""
    auxiliary: Annotated[_Names, Key("auxiliary")] = field(default_factory=list)
    """The eye, heart and chin channels that a step reads. They are filtered, not re-referenced."""
    auxiliary_types: Annotated[
        list[Annotated[str, one_of(AUXILIARY_TYPES)]], Key("auxiliary_types")
    ] = field(default_factory=list)
    checks_auxiliary: Annotated[bool, Key("checks_auxiliary")] = False
    """Whether a fault in those spoils a window, as it does in a predictor. In training it does not,
    so that models with and without a signal step are scored on the same windows."""
    auxiliary_optional: Annotated[bool, Key("auxiliary_optional")] = False
    """Whether the steps can do without those. One that a recording lacks is then given as zeros."""
    reads_auxiliary: Annotated[bool, Key("reads_auxiliary")] = False
    """Whether the model takes features from those, and does not just remove artefacts by them."""
    design: Annotated[FilterDesign, Key("design")] = DEFAULT_DESIGN
    quality: Annotated[QualityLimits, Key("quality")] = LIMITS
    revision: Annotated[int, Key("revision"), one_of([REVISION])] = REVISION

    @property
    def inputs(self) -> list[str]:
        """The rows of a window."""
        return self.sources or self.channels

    @property
    def recorded(self) -> list[str]:
        """The channels and pairs from which the inputs are made."""
        return list(dict.fromkeys([*self.channels, *self.reference]))

    @property
    def samplings(self) -> list[Sampling]:
        """One for each member."""
        stop_bands = tuple((low, high) for low, high in self.stop_bands)
        first = Sampling(self.sfreq, self.max_frequency, stop_bands, self.minimum_phase)
        return [first, *self.other_samplings]

    @property
    def distinct_samplings(self) -> list[Sampling]:
        """One for each signal that has to be computed, since members share where they can."""
        distinct: list[Sampling] = []
        for sampling in self.samplings:
            if not any(map(sampling.gives_signal_of, distinct)):
                distinct.append(sampling)
        return distinct

    @property
    def signal_numbers(self) -> list[int]:
        """For each member, which of the `distinct_samplings` gives its signal."""
        distinct = self.distinct_samplings
        return [
            list(map(member.gives_signal_of, distinct)).index(True) for member in self.samplings
        ]

    @property
    def samples(self) -> int:
        """The length of the first member's windows."""
        return self.samples_at(self.sfreq)

    @property
    def delay(self) -> float:
        """The seconds by which every member's signal lags the recording."""
        return max(map(self.design.delay, self.samplings))

    @property
    def reach(self) -> float:
        """How many seconds before its onset a window draws on, in the member that goes furthest."""
        filter_length = 2 * self.design.resampler_delay
        return max(
            (filter_length + self.added_delay(sampling)) / sampling.sfreq
            for sampling in self.samplings
        )

    def samples_at(self, sfreq: float) -> int:
        return round(self.window * sfreq)

    def with_sampling(self, sampling: Sampling) -> Self:
        """Return the pipeline of a model that reads the same inputs at just this sampling."""
        return replace(
            self,
            sfreq=sampling.sfreq,
            max_frequency=sampling.max_frequency,
            stop_bands=[list(band) for band in sampling.stop_bands],
            minimum_phase=sampling.minimum_phase,
            other_samplings=[],
        )

    def added_delay(self, sampling: Sampling) -> int:
        """Return the samples by which a member is held back, to lag as much as the slowest."""
        return round((self.delay - self.design.delay(sampling)) * sampling.sfreq)

    def sections(self, sampling: Sampling) -> Array:
        """Return a member's filters, as second-order sections."""
        return self.design.sections(sampling.sfreq, self.highpass, self.notch, sampling.stop_bands)

    def check(self) -> None:
        channels, sources, auxiliary = self.channels, self.sources, self.auxiliary
        require(len(set(channels)) == len(channels) == len(self.units), "list of channels")
        require(len(set(sources)) == len(sources) == len(self.unmixing), "list of sources")
        require(all(len(row) == len(channels) for row in self.unmixing), "list of sources")
        require(
            len(set(auxiliary)) == len(auxiliary) == len(self.auxiliary_types),
            "list of eye and heart channels",
        )
        rows = max(len(channels), len(sources)) + len(auxiliary)
        rates = [sampling.sfreq for sampling in self.distinct_samplings]
        require(max(self.window, self.delay) * sum(rates) <= _MAX_WINDOW_VALUES / rows, "window")
        require(sum(sum(rates) / 2 / mains for mains in self.notch) <= _MAX_NOTCHES, "filter")
        for sampling in self.samplings:
            sfreq = sampling.sfreq
            require(sfreq / 256 <= sampling.max_frequency <= sfreq, "rate")
            require(0.999 <= self.hop * sfreq < 2**40, "hop")
            require(self.window * sfreq >= 2, "window")
        for sampling in self.distinct_samplings:
            require(np.isfinite(signal.sosfilt_zi(self.sections(sampling))).all(), "filter")


class Preprocessor:
    """Resamples, delays and filters one unbroken run of samples, for one of the samplings."""

    def __init__(self, pipeline: Pipeline, sampling: Sampling, sfreq: float) -> None:
        """`sfreq` is the rate at which the samples come."""
        self.resampler = Resampler(sfreq, sampling.sfreq, sampling.minimum_phase, pipeline.design)
        self._sections = pipeline.sections(sampling)
        self._added_delay = pipeline.added_delay(sampling)
        self._state: Array | None = None
        self._held_back = np.empty((0, 0))

    def push(self, chunk: Array) -> Array:
        """Take finite (channels, samples), and return the new samples that they give."""
        resampled = self.resampler.push(chunk)
        if not (length := resampled.shape[1]):
            return resampled.astype(np.float32)
        if self._state is None:  # as if the first sample had always been there
            self._state = signal.sosfilt_zi(self._sections)[:, np.newaxis] * resampled[:, :1]
            self._held_back = np.repeat(resampled[:, :1], self._added_delay, axis=1)
        if self._added_delay:
            queue = np.hstack([self._held_back, resampled])
            resampled, self._held_back = queue[:, :length], queue[:, length:].copy()
        filtered, self._state = signal.sosfilt(self._sections, resampled, zi=self._state)
        return filtered.astype(np.float32)


class Resampler:
    """A causal polyphase filter with memory: the output is the same however the input is cut.

    The default Kaiser filter is flat up to 0.42 of the new rate, and stops by 80 dB all that would
    fold to below that. At minimum phase it has the same gains, and delays by about 3 samples
    instead of 16, though not every frequency alike.
    """

    def __init__(
        self,
        old: float,
        new: float,
        minimum_phase: bool = False,
        design: FilterDesign = DEFAULT_DESIGN,
    ) -> None:
        ratio = Fraction(new / old).limit_denominator(20_000)
        self._up, self._down = ratio.numerator, ratio.denominator
        if minimum_phase:
            taps = _minimum_phase_taps(design, self._down)
        else:
            taps = _kaiser_taps(design, self._down, max(self._up, self._down))
        # Each phase passes a constant exactly, or an electrode's offset would become a tone.
        phase = np.arange(len(taps)) % self._up
        taps = taps / np.bincount(phase, weights=taps)[phase]
        self._reach = -(-len(taps) // self._up)
        padded = np.r_[taps, np.zeros(-len(taps) % self._up)]
        self._phases = padded.reshape(-1, self._up).T[:, ::-1].copy()
        """(phases, `_reach`), with the oldest sample's tap first."""
        self._past = np.empty((0, 0))
        self._taken = 0

    def made_from(self, samples: Array | int) -> Array:
        """Return how many output samples the first `samples` of the input give."""
        return -(-np.asarray(samples) * self._up // self._down)

    def push(self, chunk: Array) -> Array:
        if not self._taken:
            self._past = np.repeat(chunk[:, :1], self._reach, axis=1)
        start = self._taken - self._reach
        first, stop = self.made_from(np.array([0, chunk.shape[1]]) + self._taken)
        known = np.require(np.hstack([self._past, chunk]), float, "C")
        self._past, self._taken = known[:, -self._reach :], self._taken + chunk.shape[1]
        latest, phases = np.divmod(np.arange(first, stop) * self._down, self._up)
        made = np.empty((len(chunk), len(latest)))
        _apply_phases(known, self._phases, phases, latest - start - self._reach + 1, made)
        return made


@compiled(fastmath=True)
def _apply_phases(known: Array, taps: Array, phases: Array, firsts: Array, made: Array) -> None:
    """Fill in `made`: for each output, its phase's `taps` times the samples from its first on."""
    for channel in range(len(known)):
        for output in range(len(phases)):
            weights, samples = taps[phases[output]], known[channel, firsts[output] :]
            total = 0.0
            for i in range(len(weights)):
                total += weights[i] * samples[i]
            made[channel, output] = total


def _kaiser_taps(design: FilterDesign, per_sample: int, per_lobe: int) -> Array:
    half = design.resampler_delay * per_sample
    sinc = np.sinc(1 / per_lobe * np.arange(-half, half + 1))
    return sinc * np.kaiser(len(sinc), design.kaiser_beta)


def _minimum_phase_taps(design: FilterDesign, per_sample: int) -> Array:
    """Sample one and the same curve for every rate, so that each gets the same phases."""
    prototype = _kaiser_taps(design, _PROTOTYPE_OVERSAMPLING, _PROTOTYPE_OVERSAMPLING)
    response = filters.minimum_phase(np.abs(fft.rfft(prototype, 2**16)))[: len(prototype)]
    curve = interpolate.CubicSpline(np.linspace(0, 1, len(response)), response)
    return np.asarray(curve(np.linspace(0, 1, 2 * design.resampler_delay * per_sample + 1)))
