"""The built-in models of features. Each has its extractor's settings, and those of a head."""

from dataclasses import dataclass, fields, replace
from typing import Any

from decoders.chain import Chain, Preset
from decoders.examples import Examples
from decoders.extractors import (
    Bafs,
    BandPowers,
    Covariances,
    EpilepticEvents,
    HighGamma,
    Oscillations,
)
from decoders.heads.scorers import HEADS
from decoders.heads.tuning import TUNING_WINDOWS, TunedHead, UntunedHead
from decoders.steps import Estimator, Extractor, Head
from decoders.transforms import TangentSpace
from features.errors import InputError, check_choice

HeadChoice = str | Head | Estimator
"""The name of a built-in family, or any head that a chain can list."""

_LEAST_FOCUS_GAIN = 0.15
"""A source is usually spread over many pairs of channels, so a slight gain is chance. Recentring
spreads it further, and in another way for each person, so it then takes twice the gain."""


@dataclass
class _WithHead(Extractor):
    """Adds the choice of a head to an extractor's settings.

    Parameters
    ----------
    head
        `logistic`, `svm` or `mlp`, as in [`TunedHead`](#tunedhead), or any head that a chain can
        list.
    """

    head: HeadChoice = "logistic"

    def __post_init__(self) -> None:
        if isinstance(self.head, str):
            check_choice("model.head", self.head, HEADS)
        super().__post_init__()


@dataclass
class BafModel(_WithHead, Bafs, Preset):
    """`model=baf`: a tuned head on brain activity features.

    Parameters
    ----------
    preset
        As in [`Bafs`](#bafs). With `paper`, the head neither decorrelates nor stresses any feature.
    decorrelate
        Whether to whiten the features half-way across channels and bands.

    References
    ----------
    Intrator N (2016). Systems and methods for brain activity interpretation. Patent application US
    2016/0235351.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2, 0] += 20 * np.sin(2 * np.pi * 10 * np.arange(256) / 128)
    >>> model = decoders.BafModel(wavelet="db4", max_frequency=30)
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    decorrelate: bool = True

    def chain(self, examples: Examples) -> Chain:
        ours = self.preset != "paper"
        head = _head(TunedHead, self.head, self.decorrelate and ours, may_focus=ours)
        return Chain(extractors=[_extractor(Bafs, self)], head=head)


@dataclass
class CovarianceModel(_WithHead, Covariances, Preset):
    """`model=covariance`: a tuned head on covariances in bands, in their tangent space.

    Parameters
    ----------
    decorrelate
        Whether to whiten the features half-way across the bands.

    References
    ----------
    Barachant A, Bonnet S, Congedo M, Jutten C (2012). Multiclass brain-computer interface
    classification by Riemannian geometry. IEEE Transactions on Biomedical Engineering 59:920-928.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2, 1] = 0.8 * windows[1::2, 0] + 0.6 * windows[1::2, 1]  # the same power
    >>> model = decoders.CovarianceModel(bands=[[4, 13], [13, 30]])
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    decorrelate: bool = True

    def chain(self, examples: Examples) -> Chain:
        # The tangent map has already whitened across the channels, so only the bands are left.
        head = _head(
            TunedHead,
            self.head,
            self.decorrelate,
            least_focus_gain=_LEAST_FOCUS_GAIN * (2 if examples.calibrated else 1),
            decorrelated_axes=1,
            tuning_windows=TUNING_WINDOWS,
        )
        return Chain(
            extractors=[_extractor(Covariances, self)], transforms=[TangentSpace()], head=head
        )


@dataclass
class BandPowerModel(_WithHead, BandPowers, Preset):
    """`model=bandpower`: a tuned head on log band power. At its defaults it is a run's baseline.

    Parameters
    ----------
    decorrelate
        Whether to whiten the features half-way across channels and bands.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2] *= 2
    >>> model = decoders.BandPowerModel()
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    decorrelate: bool = False

    def chain(self, examples: Examples) -> Chain:
        head = _head(TunedHead, self.head, self.decorrelate, may_focus=False)
        return Chain(extractors=[BandPowers()], head=head)


@dataclass
class _WithBafs(Oscillations):
    """The settings of a model of oscillations that come before its head, by position.

    Parameters
    ----------
    with_baf
        Whether to join the descriptors with BAFs at their default settings. The channels are then
        never pooled.
    """

    with_baf: bool = False


@dataclass
class OscillationModel(_WithHead, _WithBafs, Preset):
    """`model=oscillations`: a head on descriptors of oscillations, alone or joined with BAFs.

    If each subject has one class, a head that is given by name is not tuned.

    Parameters
    ----------
    decorrelate
        Whether to whiten the features half-way across channels and descriptors.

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
    >>> model = decoders.OscillationModel(min_frequency=6, max_frequency=14)
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    decorrelate: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pool and self.with_baf:
            raise InputError(
                "BAFs go channel by channel, so model.with_baf needs model.pool=false."
            )

    def chain(self, examples: Examples) -> Chain:
        head = _head_for(examples, self.head, self.decorrelate)
        oscillations = _extractor(Oscillations, self)
        if self.with_baf:
            return Chain(extractors=[replace(oscillations, pool=False), Bafs()], head=head)
        return Chain(extractors=[oscillations], head=head)


@dataclass
class EpilepsyModel(_WithHead, EpilepticEvents, Preset):
    """`model=epilepsy`: a head on the rates of spikes and ripples.

    If each subject has one class, a head that is given by name is not tuned.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (12, 1, 1024)), [0, 1] * 6
    >>> windows[1::2, 0, 500:521] -= 400 * np.bartlett(21)  # a spike,
    >>> windows[1::2, 0, 520:584] -= 100 * np.hanning(64)  # and its slow wave
    >>> classifier = decoders.WindowClassifier(decoders.EpilepsyModel(), sfreq=256)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    def chain(self, examples: Examples) -> Chain:
        return Chain(
            extractors=[_extractor(EpilepticEvents, self)],
            head=_head_for(examples, self.head, decorrelate=False),
        )


HIGH_GAMMA_BASELINE = Chain(
    extractors=[HighGamma()], head=TunedHead(decorrelate=False, may_focus=False)
)
"""What a decoder of words is compared with. Any other is compared with `BandPowerModel`."""


def _extractor(kind: Any, preset: Preset) -> Any:
    """Return an extractor of this kind, with its share of a preset's settings."""
    return kind(**{field.name: getattr(preset, field.name) for field in fields(kind)})


def _head(kind: Any, choice: HeadChoice, decorrelate: bool, **settings: Any) -> Head | Estimator:
    """Return a built-in head of this kind for a family's name, and any other choice as it is."""
    return kind(choice, decorrelate, **settings) if isinstance(choice, str) else choice


def _head_for(examples: Examples, choice: HeadChoice, decorrelate: bool) -> Head | Estimator:
    """If each subject has one label, the subjects are the only examples: too few to tune on."""
    kind = UntunedHead if examples.one_label_each and not examples.continuous else TunedHead
    return _head(kind, choice, decorrelate)
