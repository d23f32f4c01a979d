"""The models that put a tuned head on features: BAFs, and the band-power baseline."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from decoders.examples import Examples
from decoders.feature_decoder import FeatureDecoder
from decoders.heads.ridge import fit_ridge
from decoders.heads.scorers import HEADS
from decoders.heads.tuning import fit_head
from decoders.preprocessing import Sampling
from decoders.streaming import extracted, subsample_to_fit_memory
from features.arrays import Array, Windows
from features.baf.projection import Projection
from features.baf.transformer import BrainActivityFeatures
from features.bandpower import BandPower
from features.errors import InputError, check_choice
from features.speech.high_gamma import BinnedPower, high_gamma

_PATENT_RATE = 256.0
_SHORTEST = 0.2


def usual_limit(scalp: bool) -> float:
    """Return where a band ends by default. On the scalp, muscle and mains prevail above 45 Hz."""
    return 45.0 if scalp else 100.0


@dataclass
class BafModel:
    """`model=baf`. Its keys are explained in conf/model/baf.yaml."""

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
    head: str = "logistic"
    decorrelate: bool = True

    def __post_init__(self) -> None:
        check_choice("head", self.head, HEADS)
        limit = np.inf if self.max_frequency is None else self.max_frequency
        if not (0 <= self.min_frequency < limit and limit >= 4):
            raise InputError(
                "model.max_frequency must be 4 Hz or more, and model.min_frequency must lie "
                "between 0 and that."
            )
        self._transformer(Sampling(_PATENT_RATE, limit)).check_settings()

    def sampling(self, native: float, scalp: bool) -> Sampling:
        limit = self.max_frequency or min(usual_limit(scalp), 0.45 * native)
        if limit > native / 2:
            raise InputError(
                f"model.max_frequency={limit:g} needs recordings sampled at {2 * limit:g} Hz or "
                f"more, and one has {native:g} Hz. Lower it to {native / 2:g} or less."
            )
        if self.min_frequency >= limit:
            raise InputError(
                f"model.min_frequency={self.min_frequency:g} is not below {limit:g} Hz, where "
                "the band ends by default. Raise model.max_frequency."
            )
        # At a power of two, bands begin and end on round frequencies.
        return Sampling(
            float(2 ** np.ceil(np.log2(max(2 * limit, min(native, _PATENT_RATE))))), limit
        )

    def fit(self, examples: Examples, seed: int) -> FeatureDecoder:
        if examples.continuous and (self.head, self.cost) != ("logistic", "entropy"):
            raise InputError(
                "With a target, model=baf has a linear head and the entropy cost. Leave model.head "
                "and model.cost out."
            )
        extractor = self.projection(examples)
        return with_head(
            extractor, examples, self.head, seed, decorrelate=self.decorrelate, may_focus=True
        )

    def projection(self, examples: Examples) -> Projection:
        """A sweep over heads finds each fold's basis in the cache."""
        labels = None if examples.continuous or self.cost == "entropy" else examples.labels
        transformer, names = self._transformer(examples.sampling), fields(Projection)

        def fit() -> dict[str, Array]:
            found = transformer.fit(examples.windows, labels).projection_
            return {own.name: np.asarray(getattr(found, own.name)) for own in names}

        kept = examples.windows.cached_fit(fit, "baf", transformer.get_params(), labels)
        values: list[Any] = [kept[own.name] for own in names]
        values = [own if own.ndim else own.item() for own in values]
        return Projection(*values)

    def _transformer(self, sampling: Sampling) -> BrainActivityFeatures:
        transformer = BrainActivityFeatures(
            sampling.sfreq, band=(self.min_frequency, sampling.max_frequency)
        )
        shared = vars(self).keys() & transformer.get_params().keys()
        return transformer.set_params(**{name: getattr(self, name) for name in shared})


def fit_baseline(examples: Examples, seed: int) -> FeatureDecoder:
    """Fit a plain linear model to log band power, the same whatever the model.

    Words differ in their course, so for them it reads high gamma in bins of time.
    """
    sampling, samples = examples.sampling, examples.windows.samples
    if examples.course is not None:
        binned = BinnedPower(sampling.sfreq, high_gamma(sampling.sfreq, sampling.max_frequency))
        return with_plain_head(binned, examples, seed)
    # A target is read at the window's end, so the power just before it is added.
    recent = [samples // part for part in (2, 4) if samples // part >= _SHORTEST * sampling.sfreq]
    extractor = BandPower(sampling.sfreq, sampling.max_frequency, recent * examples.continuous)
    return with_plain_head(extractor, examples, seed)


def with_plain_head(
    extractor: Callable[[Windows], Array], examples: Examples, seed: int
) -> FeatureDecoder:
    return with_head(extractor, examples, "logistic", seed, decorrelate=False, may_focus=False)


def with_head(
    extractor: Callable[[Windows], Array], examples: Examples, head: str, seed: int, **scaling: bool
) -> FeatureDecoder:
    some = subsample_to_fit_memory(extractor, examples)
    features = extracted(extractor, examples, some)
    labels, layout = examples.labels[some], examples.layout.subset(some)
    if examples.continuous:
        fitted, tuned = fit_ridge(features, labels, layout, scaling["decorrelate"], seed)
    else:
        fitted, tuned = fit_head(head, features, labels, layout, seed=seed, **scaling)
    return FeatureDecoder(extractor, fitted, tuned)
