"""The extractor of brain activity features."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from decoders.examples import Examples
from decoders.extractors.bands import checked_limit, sampling_between
from decoders.preprocessing import Sampling
from decoders.steps import Extractor
from features.arrays import Array
from features.baf.projection import Projection
from features.errors import InputError

if TYPE_CHECKING:
    from features.baf.transformer import BrainActivityFeatures

_PATENT_BAND_HZ = 128.0
"""The patent on BAFs decomposes all that a rate of 256 Hz holds."""


@dataclass
class Bafs(Extractor):
    """Extracts brain activity features (BAFs): a statistic of each node of a wavelet-packet basis.

    It gives (windows, channels, nodes). It differs from the transformer
    [`BrainActivityFeatures`](features.md#brainactivityfeatures) in its default wavelet and band. A
    run also brings recordings to a rate that is a power of two, 256 Hz for most, so that bands end
    on round frequencies.

    Parameters
    ----------
    decomposition, wavelet, depth
        As in the transformer. Meyer's wavelet is the default, since its bands leak least.
    min_frequency, max_frequency
        The band in Hz. By default it ends at 45 for scalp EEG, above which muscle and mains
        prevail, and otherwise at 100.
    cost, supervision, n_nodes, denoise, statistic, log, order, select
        As in the transformer.
    preset
        `paper` follows [the patent](methods.md#brain-activity-features), and reads up to 128 Hz.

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
    >>> model = decoders.Chain(extractors=[decoders.Bafs(n_nodes=8)], head=decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    decomposition: str = "packets"
    wavelet: str = "meyer"
    depth: int | None = None
    min_frequency: float = 0.0
    max_frequency: float | None = None
    cost: str = "entropy"
    supervision: float = 0.5
    n_nodes: int | None = None
    denoise: str = "none"
    statistic: str = "energy"
    log: bool = True
    order: str = "correlation"
    select: int | None = None
    preset: str = "default"

    def __post_init__(self) -> None:
        limit = checked_limit(self.min_frequency, self.max_frequency)
        self._transformer(Sampling(256.0, limit)).check_settings()

    def sampling(self, native: float, scalp: bool) -> Sampling:
        usual = super().sampling(native, scalp).max_frequency
        if self.preset == "paper":
            usual = min(_PATENT_BAND_HZ, native / 2)
        return sampling_between(self.min_frequency, self.max_frequency or usual, native)

    def fit_part(self, examples: Examples, seed: int) -> Projection:
        """The fit is cached, so a sweep over heads finds each fold's basis once."""
        if examples.continuous and self.cost != "entropy":
            raise InputError("With a target, BAFs have the entropy cost. Leave model.cost out.")
        labels = None if self.cost == "entropy" else examples.labels
        transformer = self._transformer(examples.sampling)
        names = [field.name for field in fields(Projection)]

        def fit() -> dict[str, Array]:
            projection = transformer.fit(examples.windows, labels).projection_
            return {name: np.asarray(getattr(projection, name)) for name in names}

        arrays = examples.windows.cached_fit(fit, "baf", transformer.get_params(), labels)
        values: list[Any] = [arrays[name] for name in names]
        return Projection(*(value if value.ndim else value.item() for value in values))

    def _transformer(self, sampling: Sampling) -> "BrainActivityFeatures":
        from features.baf.transformer import BrainActivityFeatures

        highest = min(self.max_frequency or np.inf, sampling.max_frequency)
        transformer = BrainActivityFeatures(sampling.sfreq, band=(self.min_frequency, highest))
        shared = vars(self).keys() & transformer.get_params().keys()
        return transformer.set_params(**{name: getattr(self, name) for name in shared})
