"""Steps that remove artefacts: `EyeRegression`, and those of `clean=[eyes,heart,muscle]`.

The mathematics of `clean` is in `features.artefacts`. No fit reads a label, and a window is cleaned
from its own samples alone.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np

from decoders.chain import Fit, fit_signal_steps
from decoders.decoder import Decoder, Member
from decoders.examples import Examples
from decoders.steps import SignalStep
from decoders.windows import SlidingWindows
from features.arrays import Array, batches, evenly
from features.artefacts import heart, muscle
from features.artefacts.eyes import EyeRemover, EyeSources, eye_fields, near_eyes, slow_samples
from features.errors import InputError
from features.stored import Key, part

Remover = EyeRemover | heart.HeartRemover | muscle.MuscleRemover

_FITTED_VALUES = 2**23
_MIN_FITTED_WINDOWS = 100
_CHANNELS_FOR_BLINKS = 4
_CHANNELS_FOR_SOURCES = 8
"""For saccades, beats and muscle. With fewer, too few sources are left to compare one with."""
_MIN_MUSCLE_BAND_HZ = 10.0
_WINDOWS_FOR_A_REGRESSION = 2000


@part("auxiliary_regression")
@dataclass(frozen=True, eq=False)
class AuxiliaryRegression:
    """Subtracts a fixed mixture of the eye and heart channels from each channel."""

    weights: Annotated[Array, Key("weights")]
    """(channels, auxiliary channels)."""

    @property
    def description(self) -> str:
        return "regressing out the eye or heart channels"

    def __call__(self, windows: Array, auxiliary: Array | None) -> Array:
        assert auxiliary is not None
        return windows - self.weights @ auxiliary


@dataclass
class EyeRegression(SignalStep):
    """Subtracts from each channel what the EOG channels predict of it.

    The weights are least squares over all the training people, and are stored in the predictor. EOG
    channels also pick up the frontal lobes, so some of their activity is removed too.
    [`clean=[eyes]`](methods.md#cleaning) suits any model, and adapts to new people.

    Every recording needs EOG channels of the same names, in training and afterwards, and a window
    in which one of them is faulty gets no prediction. Cross-validation scores such windows, so that
    it compares with a run without the step.

    References
    ----------
    Gratton G, Coles MGH, Donchin E (1983). A new method for off-line removal of ocular artifact.
    Electroencephalography and Clinical Neurophysiology 55:468-484.

    Examples
    --------
    >>> import mne
    >>> import numpy as np
    >>> import decoders
    >>> volts = np.random.default_rng(0).normal(0, [[1e-5], [1e-4]], (20, 2, 256))
    >>> volts[1::2, 0] *= 2
    >>> volts[:, 0] += volts[:, 1]  # the eyes drown the brain
    >>> info = mne.create_info(["Fp1", "EOG"], 128, ["eeg", "eog"])
    >>> epochs = mne.EpochsArray(volts, info, verbose=False)
    >>> steps = [decoders.EyeRegression()], [decoders.BandPowers()], [], decoders.UntunedHead()
    >>> classifier = decoders.WindowClassifier(decoders.Chain(*steps))
    >>> classifier.fit(epochs[4:], [0, 1] * 8).predict(epochs[:4])
    array([0, 1, 0, 1])
    """

    @property
    def auxiliary_types(self) -> set[str]:
        return {"eog"}

    def fit_part(self, examples: Examples, seed: int) -> AuxiliaryRegression:
        if not (eyes := _rows_of("eog", examples)):
            raise InputError("EyeRegression needs an EOG channel, and these examples have none.")
        windows = examples.windows.subset(evenly(len(examples.labels), _WINDOWS_FOR_A_REGRESSION))
        channels = windows.shape[1]
        among_eyes, with_channels = np.zeros((len(eyes),) * 2), np.zeros((len(eyes), channels))
        for batch in batches(windows):
            auxiliary = windows.auxiliary_windows(batch)
            assert auxiliary is not None
            eog = auxiliary[:, eyes].astype(float)
            eog -= eog.mean(axis=-1, keepdims=True)
            among_eyes += (eog @ eog.swapaxes(1, 2)).sum(axis=0)
            with_channels += (eog @ windows[batch].swapaxes(1, 2)).sum(axis=0)
        weights = np.zeros((channels, len(examples.auxiliary_types)), dtype=np.float32)
        weights[:, eyes] = np.linalg.lstsq(among_eyes, with_channels, rcond=1e-8)[0].T
        return AuxiliaryRegression(weights)


class Removal(SignalStep):
    """A step of `clean`. It is refused where the signal does not allow it."""

    artefact: ClassVar[str]

    @abstractmethod
    def obstacle(self, examples: Examples) -> str:
        """Say what it needs that these examples lack, or nothing."""

    def check(self, examples: Examples) -> None:
        if obstacle := self.obstacle(examples):
            raise InputError(f"clean=[{self.artefact}] needs {obstacle}, or leave it out of clean.")


@dataclass
class EyeRemoval(Removal):
    """Removes blinks and eye movements, by the EOG if there is one. See `EyeRemover`."""

    artefact = "eyes"

    @property
    def optional_types(self) -> set[str]:
        return {"eog"}

    def obstacle(self, examples: Examples) -> str:
        if _rows_of("eog", examples) or not (lack := _blink_obstacle(examples)):
            return ""
        return (
            f"an EOG channel, or {_CHANNELS_FOR_BLINKS} scalp channels of which one is frontal. "
            f"The files of this study share no EOG, and {lack}. Add those"
        )

    def fit_part(self, examples: Examples, seed: int) -> EyeRemover:
        self.check(examples)
        windows = _sample(examples)
        sfreq = examples.sampling.sfreq
        rows = _rows_of("eog", examples)
        samples = np.hstack([slow_samples(windows[batch], sfreq) for batch in batches(windows)])
        from_scalp = from_eog = None
        if not _blink_obstacle(examples):
            assert examples.channel_positions is not None
            sources = 1 if len(samples) < _CHANNELS_FOR_SOURCES else 2
            fields = eye_fields(examples.channel_positions)[:, :sources]
            from_scalp = EyeSources.of_scalp(samples, fields)
        if rows and (auxiliary := windows.auxiliary_windows(slice(None))) is not None:
            filters = np.eye(auxiliary.shape[1])[rows]
            from_eog = EyeSources.of_eog(samples, slow_samples(auxiliary[:, rows], sfreq), filters)
        return EyeRemover(sfreq, from_scalp, from_eog)


@dataclass
class HeartRemoval(Removal):
    """Removes the heart's field, by the ECG if there is one. See `HeartRemover`."""

    artefact = "heart"

    @property
    def optional_types(self) -> set[str]:
        return {"ecg"}

    def obstacle(self, examples: Examples) -> str:
        if _rows_of("ecg", examples) or not (lack := _beat_obstacle(examples)):
            return ""
        return (
            f"an ECG channel, or {_CHANNELS_FOR_SOURCES} scalp channels in windows of "
            f"{heart.MIN_SECONDS:g} s. The files of this study share no ECG, and {lack}. "
            "Add those"
        )

    def fit_part(self, examples: Examples, seed: int) -> heart.HeartRemover:
        self.check(examples)
        leads = _rows_of("ecg", examples)
        searches = not _beat_obstacle(examples)
        return heart.HeartRemover(examples.sampling.sfreq, leads, searches)


@dataclass
class MuscleRemoval(Removal):
    """Brings sources of muscle down to the brain's level. See `MuscleRemover`."""

    artefact = "muscle"

    def obstacle(self, examples: Examples) -> str:
        if lack := _scalp_obstacle(examples, _CHANNELS_FOR_SOURCES):
            return (
                f"{_CHANNELS_FOR_SOURCES} scalp channels to tell muscle from brain. In this study "
                f"{lack}. Remove its band with data.bandstop=[[15,inf]]"
            )
        low, high = _muscle_band(examples)
        if (high - low) * min(examples.seconds, 1) < _MIN_MUSCLE_BAND_HZ:
            return (
                f"the signal from {low:g} to {muscle.BAND_HZ[1]:g} Hz, in windows of half a second "
                "or more. This run's rate, filters or window leave too little of that. Widen them"
            )
        return ""

    def fit_part(self, examples: Examples, seed: int) -> muscle.MuscleRemover:
        self.check(examples)
        sfreq = examples.sampling.sfreq
        band = _muscle_band(examples)
        return muscle.MuscleRemover.fit(_sample(examples), sfreq, band)


REMOVALS: dict[str, Removal] = {
    step.artefact: step for step in (HeartRemoval(), MuscleRemoval(), EyeRemoval())
}
"""In the order in which they act. Removing muscle first would blunt the heartbeats."""


def removals(artefacts: Sequence[str] | None) -> list[Removal]:
    return [step for artefact, step in REMOVALS.items() if artefact in (artefacts or ())]


def with_cleaning(fit: Fit, steps: Sequence[SignalStep]) -> Fit:
    """Return a fit that first fits these steps to the same examples, and puts them before the
    signal steps of every member."""
    if not steps:
        return fit

    def fit_cleaned(examples: Examples, seed: int) -> Decoder:
        rates = range(1 + len(examples.other_samplings))
        fitted = [fit_signal_steps(steps, examples.at_rate(rate), seed)[0] for rate in rates]

        def cleaned(windows: SlidingWindows) -> SlidingWindows:
            first, *others = (windows.at_rate(rate).through(*fitted[rate]) for rate in rates)
            return replace(first, other_rates=tuple(others))

        grid = examples.grid and examples.grid.with_windows(cleaned)
        decoder = fit(replace(examples, windows=cleaned(examples.windows), grid=grid), seed)
        members = [
            replace(member, signal_steps=[*fitted[member.sampling], *member.signal_steps])
            for member in decoder.members
        ]
        return replace(decoder, members=members)

    return fit_cleaned


def removers_of(member: Member) -> list[Remover]:
    return [step for step in member.signal_steps if isinstance(step, Remover)]


def cleaned_of(decoder: Decoder) -> list[str]:
    """Return the artefacts that are removed before all its members, such as `eyes`."""
    each = ({step.artefact for step in removers_of(member)} for member in decoder.members)
    return sorted(set.intersection(*each))


def needs_auxiliary(decoder: Decoder) -> bool:
    """Whether it may have a step that cannot do without the eye and heart channels."""
    steps = (step for member in decoder.members for step in member.signal_steps)
    return any(not isinstance(step, Remover) or step.needs_auxiliary for step in steps)


def _sample(examples: Examples) -> SlidingWindows:
    count, channels, samples = examples.windows.shape
    most = max(_FITTED_VALUES // (channels * samples), _MIN_FITTED_WINDOWS)
    return examples.windows.subset(evenly(count, most))


def _rows_of(kind: str, examples: Examples) -> list[int]:
    return [row for row, found in enumerate(examples.auxiliary_types) if found == kind]


def _placed(examples: Examples) -> Array:
    positions = examples.channel_positions
    return np.empty((0, 3)) if positions is None else positions[np.isfinite(positions).all(axis=1)]


def _scalp_obstacle(examples: Examples, needed: int) -> str:
    count = examples.windows.shape[1]
    if set(examples.channel_types) - {"eeg"} or 2 * len(_placed(examples)) < count:
        return "its inputs are not known to be scalp electrodes"
    return f"it has only {count}" if count < needed else ""


def _blink_obstacle(examples: Examples) -> str:
    lack = _scalp_obstacle(examples, _CHANNELS_FOR_BLINKS)
    return lack or ("" if near_eyes(_placed(examples)).any() else "none of its channels is frontal")


def _beat_obstacle(examples: Examples) -> str:
    short = examples.seconds < heart.MIN_SECONDS - 1e-3
    lack = _scalp_obstacle(examples, _CHANNELS_FOR_SOURCES)
    return lack or (f"its data.window is {examples.seconds:g} s" if short else "")


def _muscle_band(examples: Examples) -> tuple[float, float]:
    """A stop band that covers the top of muscle's band ends it. One within it is a mere notch."""
    low, high = muscle.BAND_HZ
    sampling = examples.sampling
    high = min(high, 0.45 * sampling.sfreq)
    ends = [start for start, stop in sampling.stop_bands if stop >= high]
    return low, min([high, *ends])
