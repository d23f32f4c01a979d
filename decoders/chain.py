"""Models: the settings of a chain of steps, and their fit to training examples.

Every class here holds settings alone, as a dataclass whose fields are keys of a YAML file. A fit
returns new parts and keeps nothing, so nothing can carry over between folds.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from decoders.calibration import Centring
from decoders.decoder import (
    Decoder,
    FittedExtractor,
    FittedHead,
    Joined,
    Member,
    PersonalTransform,
)
from decoders.examples import Examples
from decoders.inference import features_alone, features_of, subsample_to_fit_memory
from decoders.preprocessing import Sampling
from decoders.steps import Estimator, Extractor, Head, SignalStep, Transform
from decoders.training import Training
from decoders.windows import FittedSignalStep
from features.arrays import Array
from features.errors import InputError

Fit = Callable[[Examples, int], Decoder]
"""Fits a decoder to examples, with a seed."""

_DEFAULT_TRAINING = Training()


class TrainedNetwork(FittedExtractor, FittedHead, Protocol):
    """An extractor and a head that were trained together."""


class Model(ABC):
    """What `model=` names."""

    has_several_members: ClassVar[bool] = False

    @property
    def trains_networks(self) -> bool:
        """Whether it takes the `trainer` settings, and writes checkpoints."""
        return False

    @property
    def moment(self) -> float:
        """Where in a window the decoded moment lies, from 0 at its start to 1 at its end."""
        return 1.0

    @property
    def signal_steps(self) -> list[SignalStep]:
        """Those of all its members."""
        return []

    @property
    def reads_eyes_and_chin(self) -> bool:
        """Whether it can take features from the channels that `data.eyes_and_chin` adds."""
        return False

    @abstractmethod
    def samplings(self, native: float, scalp: bool) -> list[Sampling]:
        """Say how each member samples recordings whose lowest rate is `native`."""

    def staging_samplings(self, native: float, scalp: bool) -> list[Sampling]:
        """Say the same for a study whose windows are epochs of sleep."""
        return self.samplings(native, scalp)

    @abstractmethod
    def fit(
        self, examples: Examples, seed: int, training: Training = _DEFAULT_TRAINING
    ) -> Decoder: ...


class Preset(Model):
    """A model that builds a chain from flat settings, and from what it sees of the data."""

    @abstractmethod
    def sampling(self, native: float, scalp: bool) -> Sampling:
        """Say how recordings whose lowest rate is `native` are to be sampled."""

    @abstractmethod
    def chain(self, examples: Examples) -> "Chain": ...

    def samplings(self, native: float, scalp: bool) -> list[Sampling]:
        return [self.sampling(native, scalp)]

    def fit(self, examples: Examples, seed: int, training: Training = _DEFAULT_TRAINING) -> Decoder:
        return self.chain(examples).fit(examples, seed, training)


class Network(Preset):
    """A step that spans extractor and head. By itself it is also a model.

    If the examples are calibrated, its head is given features less each person's mean.
    """

    @property
    def trains_networks(self) -> bool:
        return True

    @abstractmethod
    def train(self, examples: Examples, seed: int, training: Training) -> TrainedNetwork: ...

    def chain(self, examples: Examples) -> "Chain":
        return Chain(network=self)


@dataclass
class Chain(Model):
    """A model listed step by step. It has `extractors` and a `head`, or else a `network`.

    Every step is fitted anew in each fold, to what the steps before it make of the training
    windows. A run of a chain has the same scores, artefact flags, report and predictor as any
    other. In a YAML file, each step is a `_target_` with its settings.

    Parameters
    ----------
    signal
        Steps on the preprocessed signal, such as `EyeRegression`.
    extractors
        Any of `Bafs`, `BandPowers`, `HighGamma`, `Oscillations`, `EpilepticEvents`, `Descriptors`,
        `SpectralLines`, `SpectralMeasures`, `EvokedResponses`, `SleepEpochs`, `EyesAndChin`, or
        your own `Extractor`. Their features are joined, and the first chooses the rate and the
        band. `Covariances` must be the only one.
    transforms
        Any of `Context`, `ChannelPooling`, `TangentSpace`, a scikit-learn transformer, or your own
        `Transform`. `Centring` and `Recentring` act only with `calibration=subject`, which adds the
        one that suits if neither is listed.
    head
        `TunedHead`, `UntunedHead`, `BoostedTrees`, your own `Head`, or a scikit-learn estimator,
        which is treated as `EstimatorHead` describes.
    network
        `EnvelopeModel`, `SpeechModel` or your own `NetworkModel`. It takes the place of
        `extractors`, `transforms` and `head`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2] *= 3
    >>> chain = decoders.Chain(extractors=[decoders.BandPowers()], head=LogisticRegression())
    >>> classifier = decoders.WindowClassifier(chain, sfreq=128).fit(windows[4:], labels[4:])
    >>> classifier.predict(windows[:4])
    array([0, 1, 0, 1])
    """

    signal: list[SignalStep] = field(default_factory=list)
    extractors: list[Extractor] = field(default_factory=list)
    transforms: list[Transform | PersonalTransform | Estimator] = field(default_factory=list)
    head: Head | Estimator | None = None
    network: Network | None = None

    def __post_init__(self) -> None:
        has_head = self.head is not None  # A forest has no truth value until it is fitted.
        if self.network and (self.extractors or self.transforms or has_head):
            raise InputError(
                "A chain's network is its extractor and its head. Leave out extractors, transforms "
                "and head, or the network."
            )
        if not (self.network or (self.extractors and has_head)):
            raise InputError("A chain needs extractors and a head, or else a network.")
        if presets := [step for step in self.extractors if isinstance(step, Model)]:
            raise InputError(
                f"{type(presets[0]).__name__} is a whole model, and no extractor. List its "
                "extractor, such as decoders.Bafs, or make it a member of a decoders.Ensemble."
            )

    @property
    def trains_networks(self) -> bool:
        return self.network is not None and self.network.trains_networks

    @property
    def moment(self) -> float:
        return self.network.moment if self.network else 1.0

    @property
    def signal_steps(self) -> list[SignalStep]:
        return self.signal

    @property
    def reads_eyes_and_chin(self) -> bool:
        return any(getattr(step, "reads_eyes_and_chin", False) for step in self.extractors)

    def samplings(self, native: float, scalp: bool) -> list[Sampling]:
        return [(self.network or self.extractors[0]).sampling(native, scalp)]

    def fit(self, examples: Examples, seed: int, training: Training = _DEFAULT_TRAINING) -> Decoder:
        """Fit each step to what the fitted steps before it make of the examples."""
        signal_steps, examples = fit_signal_steps(self.signal, examples.at_rate(0), seed)
        if self.network:
            trained = self.network.train(examples, seed, training)
            member = replace(features_alone(trained, examples.calibrated), head=trained)
        else:
            member = self._fit_to_features(examples, seed)
        return Decoder([replace(member, signal_steps=signal_steps)])

    def fit_features(
        self, examples: Examples, seed: int, sample: Array | None = None
    ) -> tuple[Member, Array, Array]:
        """Fit all between the signal steps and the head. Return that, the features that the head is
        fitted to, and the indices of their examples.

        Given a `sample` of indices, it fits to those, but still calibrates on all of each person's.
        """
        fitted_to = examples if sample is None else examples.subset(sample)
        member = features_alone(self._fit_extractors(fitted_to, seed))
        if sample is None:
            sample = subsample_to_fit_memory(member.extractor, examples)
        sampled = examples.subset(sample)
        for step in self._transforms(examples.calibrated):
            transform: Any = step
            if isinstance(step, Transform):
                transform = step.fit_part(features_of(member, examples, sample), sampled, seed)
            elif member.has_state:
                raise InputError(
                    f"{type(step).__name__} is fitted to each person, so it must come before any "
                    "transform that keeps state. Change the order of model.transforms."
                )
            member = replace(member, transforms=[*member.transforms, transform])
        return member, features_of(member, examples, sample), sample

    def _fit_to_features(self, examples: Examples, seed: int) -> Member:
        member, features, sample = self.fit_features(examples, seed)
        head = _wrapped(self.head, as_head=True).fit_part(features, examples.subset(sample), seed)
        shape = len(features[:2]), len(examples.classes)
        if not hasattr(head, "predict") or np.shape(head.predict(features[:2])) != shape:
            raise InputError(
                f"{type(self.head).__name__}.fit_part must return something whose `predict` gives "
                f"(windows, {shape[1]}): a column for each class or target."
            )
        return replace(member, head=head)

    def _fit_extractors(self, examples: Examples, seed: int) -> FittedExtractor:
        fitted = [extractor.fit_part(examples, seed) for extractor in self.extractors]
        for extractor, result in zip(self.extractors, fitted, strict=True):
            if not (callable(result) and hasattr(result, "axes")):
                raise InputError(
                    f"{type(extractor).__name__}.fit_part must return something that is called "
                    'with windows, and that has `axes`, such as ("channel", "feature").'
                )
        if len(fitted) == 1:
            return fitted[0]
        window = examples.windows.subset(slice(1))
        return Joined(fitted, [list(extractor(window).shape[1:]) for extractor in fitted])

    def _transforms(self, calibrated: bool) -> list[Transform | PersonalTransform]:
        steps = [_wrapped(step, as_head=False) for step in self.transforms]
        shared = [step for step in steps if isinstance(step, Transform)]
        if not calibrated:
            return [*shared]
        if len(shared) < len(steps):
            return steps
        return [shared[0].centring() if shared else Centring(), *shared]


@dataclass
class Ensemble(Model):
    """The weighted mean of several models' outputs.

    Each member reads at its own rate and band. The quicker resamplers are held back to the slowest
    one's delay, so that all members' windows cover the same stretch of time. A stream therefore
    lags as much as its slowest member.

    Parameters
    ----------
    members
        Chains, or presets such as `BafModel`. None may be an ensemble itself, as `AutoModel` is.
    weights
        A number above 0 for each member. By default they are equal.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2] *= 3
    >>> members = [decoders.BandPowerModel(), decoders.CovarianceModel()]
    >>> classifier = decoders.WindowClassifier(decoders.Ensemble(members, [2, 1]), sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    members: list[Model] = field(default_factory=list)
    weights: list[float] | None = None
    has_several_members = True

    def __post_init__(self) -> None:
        if not self.members or any(member.has_several_members for member in self.members):
            raise InputError(
                "An ensemble needs members, none of which is an ensemble itself, as AutoModel is. "
                "List single models, such as decoders.CovarianceModel."
            )
        if (weights := self.weights) is not None and not (
            len(weights) == len(self.members) and all(0 < weight < math.inf for weight in weights)
        ):
            raise InputError(
                f"model.weights must be {len(self.members)} numbers above 0, one for each member."
            )

    @property
    def trains_networks(self) -> bool:
        return any(member.trains_networks for member in self.members)

    @property
    def moment(self) -> float:
        return self.members[0].moment

    @property
    def signal_steps(self) -> list[SignalStep]:
        return [step for member in self.members for step in member.signal_steps]

    @property
    def reads_eyes_and_chin(self) -> bool:
        return any(member.reads_eyes_and_chin for member in self.members)

    def samplings(self, native: float, scalp: bool) -> list[Sampling]:
        return [member.samplings(native, scalp)[0] for member in self.members]

    def fit(self, examples: Examples, seed: int, training: Training = _DEFAULT_TRAINING) -> Decoder:
        members = []
        for number, model in enumerate(self.members):
            decoder = model.fit(examples.at_rate(number), seed, training.of_member(number))
            members.append(replace(decoder.members[0], sampling=number))
        weights = self.weights or [1.0] * len(members)
        return Decoder(members, [weight / sum(weights) for weight in weights])


def fit_signal_steps(
    steps: Sequence[SignalStep], examples: Examples, seed: int
) -> tuple[list[FittedSignalStep], Examples]:
    """Return the fitted steps, and the examples as they are read through them."""
    fitted = []
    for step in steps:
        fitted.append(step.fit_part(examples, seed))
        examples = examples.through(fitted[-1])
    return fitted, examples


def _wrapped(step: Any, as_head: bool) -> Any:
    """Return a scikit-learn estimator as a step, and any other step as it is."""
    if hasattr(step, "fit_part") or not isinstance(step, Estimator):
        return step
    from decoders.heads.scikit_learn import EstimatorHead, EstimatorTransform

    return EstimatorHead(step) if as_head else EstimatorTransform(step)
