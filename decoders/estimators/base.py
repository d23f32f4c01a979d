"""What the classifier and the regressor share: from arrays or Epochs to a model's examples."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from scipy import signal
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from decoders import presets
from decoders.auto import AutoModel
from decoders.chain import Model
from decoders.estimators.settings import by_first_name, nested_settings, with_changes
from decoders.examples import Examples
from decoders.folds import WindowMetadata
from decoders.inference import decode_windows
from decoders.networks.envelope.model import EnvelopeModel
from decoders.networks.speech.model import SpeechModel
from decoders.preprocessing import DEFAULT_DESIGN, Sampling
from decoders.training import Schedule, Training
from decoders.windows import SlidingWindows
from features.arrays import Array, Windows, in_batches
from features.epochs import WindowLayout, count_features, epochs_in, good_channels
from features.errors import InputError, check_choice

MODELS: dict[str, type[Model]] = {
    "auto": AutoModel,
    "baf": presets.BafModel,
    "bandpower": presets.BandPowerModel,
    "covariance": presets.CovarianceModel,
    "envelope": EnvelopeModel,
    "epilepsy": presets.EpilepsyModel,
    "oscillations": presets.OscillationModel,
    "speech": SpeechModel,
}
"""The models of conf/model, by name."""

# No signal in µV or fT has an SD below these, so it is in tesla or in volts.
_GAIN_BELOW_SD = {1e-9: 1e15, 1e-3: 1e6}


class WindowEstimator(BaseEstimator):
    __metadata_request__fit: ClassVar = {"groups": True}

    def __init__(
        self,
        model: str | Model = "auto",
        sfreq: float | None = None,
        *,
        channels: Sequence[str] | None = None,
        channel_types: str | Sequence[str] = "eeg",
        trainer: Mapping[str, Any] | Schedule | None = None,
        random_state: Any = 0,
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.channels = channels
        self.channel_types = channel_types
        self.trainer = trainer
        self.random_state = random_state

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, the model's and the trainer's settings are there too, as `model__head`."""
        settings = super().get_params(deep=False)
        if deep:
            named = MODELS.get(self.model) if isinstance(self.model, str) else None
            settings |= nested_settings("model", named() if named else self.model)
            settings |= nested_settings(
                "trainer", Schedule() if self.trainer is None else self.trainer
            )
        return dict(settings)

    def set_params(self, **params: Any) -> Self:
        """A nested setting changes a copy of the model, and never the object that was given."""
        super().set_params(**{key: value for key, value in params.items() if "__" not in key})
        for name, changes in by_first_name(params).items():
            check_choice("A nested setting's first name", name, ("model", "trainer"))
            settings = self._model() if name == "model" else self._schedule()
            setattr(self, name, with_changes(settings, changes, name))
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.two_d_array = False  # Rows of samples will do, but no table of features.
        return tags

    def _model(self) -> Model:
        if isinstance(self.model, Model):
            return self.model
        if isinstance(self.model, BaseEstimator):
            raise InputError(
                f"model cannot be the estimator {type(self.model).__name__}. Make it a model's "
                "head, as in `BafModel(head=estimator)`, or inherit from `EstimatorModel`."
            )
        check_choice("model", self.model, list(MODELS))
        return MODELS[self.model]()

    def _schedule(self) -> Schedule:
        if isinstance(self.trainer, Schedule):
            return self.trainer
        return with_changes(Schedule(), dict(self.trainer or {}), "trainer")

    def _fit(self, X: Any, labels: Array, names: Sequence[str], groups: Any) -> None:
        model = self._model()
        layout, windows = WindowLayout.fitted(X, self.sfreq, self.channels)
        if not ((sfreq := layout.sfreq) and 0 < sfreq < np.inf):
            raise InputError("Arrays need `sfreq`, their sampling rate in Hz. Pass it, or Epochs.")
        gains = [gain for sd, gain in _GAIN_BELOW_SD.items() if 0 < layout.amplitude < sd]
        if gains and not layout.types:
            layout = replace(layout, array_gain=gains[0], amplitude=gains[0] * layout.amplitude)
            windows = layout.read(X)
        count, channels, samples = windows.shape
        if len(labels) != count:
            raise InputError(f"X has {count} windows, and y has {len(labels)}. Give one for each.")
        types = layout.types or _per_channel(self.channel_types, channels)
        wanted = model.samplings(sfreq, scalp=set(types) <= {"eeg", "csd"})
        self.layout_ = layout
        self.sfreq_ = sfreq
        self.n_features_in_ = count_features(X, windows)
        self.samplings_ = [replace(sampling, may_narrow=False) for sampling in wanted]
        self.auxiliary_layout_ = _auxiliary_layout(X, model, layout)
        examples = Examples(
            windows=self._sampled(X, windows),
            labels=labels,
            classes=tuple(names),
            metadata=_metadata(groups, count, samples / sfreq),
            sampling=self.samplings_[0],
            calibrated=False,
            other_samplings=tuple(self.samplings_[1:]),
            auxiliary_types=self.auxiliary_layout_.types if self.auxiliary_layout_ else (),
            reads_auxiliary=_lists_eyes_and_chin(model),
            channel_types=types,
            channel_names=layout.channels or (),
            channel_positions=layout.positions,
        )
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        if (schedule := self._schedule()).init_from or schedule.resume:
            raise InputError(
                "trainer.init_from and trainer.resume are for runs. Load weights in your model's "
                "`network`, or use cortiscope.train."
            )
        training = [Training(schedule)] if model.trains_networks else []
        self.decoder_ = model.fit(examples, int(seed), *training)

    def _outputs(self, X: Any) -> Array:
        check_is_fitted(self, "decoder_")
        windows = self.layout_.read(X)
        self.layout_.check_shape(windows.shape[1:], self)
        seconds = windows.shape[2] / self.sfreq_
        return decode_windows(self.decoder_, self._sampled(X, windows), seconds)

    def _sampled(self, X: Any, windows: Windows) -> SlidingWindows:
        """Return the windows at the rate and band of each member of the model."""
        auxiliary = None
        if self.auxiliary_layout_:
            if not epochs_in(X):
                raise InputError("A step of the model reads the EOG, ECG or EMG. Pass Epochs.")
            auxiliary = self.auxiliary_layout_.read(X)

        def at_rate(sampling: Sampling) -> SlidingWindows:
            resampled = _resampled(windows, self.sfreq_, sampling)
            if auxiliary is None:
                return resampled
            beside = _resampled(auxiliary, self.sfreq_, sampling)
            return replace(resampled, auxiliary=beside.signal)

        first, *others = map(at_rate, self.samplings_)
        return replace(first, other_rates=tuple(others))


def _per_channel(types: str | Sequence[str], channels: int) -> tuple[str, ...]:
    if not isinstance(types, str) and len(types) != channels:
        raise InputError(f"X has {channels} channels, but `channel_types` has {len(types)}.")
    return (types.lower(),) * channels if isinstance(types, str) else tuple(map(str.lower, types))


def _auxiliary_layout(X: Any, model: Model, layout: WindowLayout) -> WindowLayout | None:
    """Return the layout of the eye, heart and chin channels, if a step of the model reads any."""
    kinds = {kind for step in model.signal_steps for kind in step.auxiliary_types}
    if _lists_eyes_and_chin(model):
        kinds |= {"eog", "emg"}
    if not kinds:
        return None
    if not ((pieces := epochs_in(X)) and (names := good_channels(pieces, sorted(kinds)))):
        wanted = " or ".join(sorted(kinds, reverse=True)).upper()
        raise InputError(f"A step of the model reads the {wanted}. Pass Epochs with it.")
    return WindowLayout.fitted(X, layout.sfreq, names)[0]


def _lists_eyes_and_chin(model: Model) -> bool:
    """The default model reads those only for sleep stages, which an estimator is not told of."""
    return model.reads_eyes_and_chin and not isinstance(model, AutoModel)


def _metadata(groups: Any, count: int, seconds: float) -> WindowMetadata:
    """Take each group for a subject, whose windows follow one another in one recording."""
    subjects = np.zeros(count, dtype=int)
    if groups is not None:
        if np.shape(groups) != (count,):
            raise InputError(f"`groups` must have one entry for each of the {count} windows.")
        subjects = np.unique(groups, return_inverse=True)[1]
    trials = np.arange(count)
    return WindowMetadata(
        subjects, subjects, subjects, trials, trials * seconds, (trials + 1) * seconds
    )


def _resampled(windows: Windows, sfreq: float, sampling: Sampling) -> SlidingWindows:
    """A window has no past to start a causal filter on, so these filters have zero phase."""
    ratio = Fraction(sampling.sfreq / sfreq).limit_denominator(2000)
    samples = round(windows.shape[2] * sampling.sfreq / sfreq)
    sections = DEFAULT_DESIGN.sections(sampling.sfreq, None, (), sampling.stop_bands)

    def of_batch(batch: Array) -> Array:
        if not np.isfinite(batch).all():
            raise InputError("X holds NaN or infinite samples. Leave those windows out.")
        if ratio != 1:  # An offset would ripple.
            mean = batch.mean(axis=2, keepdims=True)
            up, down = ratio.as_integer_ratio()
            varying = signal.resample_poly(batch - mean, up, down, axis=2, padtype="antireflect")
            batch = varying[..., :samples] + mean
        if sampling.stop_bands:
            batch = signal.sosfiltfilt(sections, batch, padlen=batch.shape[2] - 1)
        return batch.astype(np.float32)

    return SlidingWindows.from_array(in_batches(of_batch, windows))
