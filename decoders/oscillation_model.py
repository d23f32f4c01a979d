"""`model=oscillations`: a head on descriptors of detected oscillations, alone or beside BAFs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from decoders.examples import Examples
from decoders.feature_decoder import FeatureDecoder, Joined
from decoders.feature_models import BafModel, usual_limit, with_head
from decoders.folds import has_one_label
from decoders.heads.scorers import HEADS
from decoders.heads.tuning import fit_untuned
from decoders.preprocessing import Sampling
from decoders.streaming import subsample_to_fit_memory
from features.arrays import Array, Windows
from features.errors import InputError, check_choice
from features.oscillations.descriptors import (
    DETECTORS,
    Describer,
    bands_within,
    method_named,
    typical,
)


@dataclass
class OscillationModel:
    """Its keys are explained in conf/model/oscillations.yaml."""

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
    with_baf: bool = False
    head: str = "logistic"
    decorrelate: bool = True

    def __post_init__(self) -> None:
        check_choice("model.detector", self.detector, DETECTORS)
        check_choice("model.head", self.head, HEADS)
        if self.detector != "peaks" and (self.preset or self.tolerance is not None):
            raise InputError("model.preset and model.tolerance belong to model.detector=peaks.")
        if self.pool and self.with_baf:
            raise InputError(
                "BAFs go channel by channel, so model.with_baf needs model.pool=false."
            )
        if not isinstance(self.bands, dict | None):
            raise InputError(f"model.bands must be such as {{theta:[5,10]}}, and not {self.bands}.")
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

    def fit(self, examples: Examples, seed: int) -> FeatureDecoder:
        if examples.continuous and self.head != "logistic":
            raise InputError("With a target, the head is linear. Leave model.head out.")
        describer = self._describer(examples)
        some = examples.windows.subset(subsample_to_fit_memory(describer.measured, examples))
        describer = replace(describer, fill=typical(describer.measured(some)))
        extractor: Describer | Joined = describer
        if self.with_baf:
            extractor = Joined([describer, BafModel().projection(examples)])
        return headed(extractor, examples, self.head, self.decorrelate, seed)

    def _describer(self, examples: Examples) -> Describer:
        kind, sfreq = method_named(self.detector), examples.sampling.sfreq
        seconds = examples.windows.samples / sfreq
        low = max(1.0, kind.CYCLES / seconds) if self.min_frequency is None else self.min_frequency
        names = ("preset", "threshold", "tolerance", "min_cycles", "excess")
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        try:
            method = kind.for_signal(
                sfreq, seconds, (low, examples.sampling.max_frequency), **given
            )
        except InputError as error:
            raise InputError(
                f"model=oscillations, with data.window={seconds:g}: {error}"
            ) from error
        pool = one_label_each(examples) and not self.with_baf if self.pool is None else self.pool
        return Describer(self.detector, vars(method), bands_within(method.band, self.bands), pool)


def headed(
    extractor: Callable[[Windows], Array],
    examples: Examples,
    head: str,
    decorrelate: bool,
    seed: int,
) -> FeatureDecoder:
    if not one_label_each(examples):
        return with_head(extractor, examples, head, seed, decorrelate=decorrelate, may_focus=True)
    own = examples.subset(subsample_to_fit_memory(extractor, examples))
    features, subjects = extractor(own.windows), own.layout.subject
    fitted = fit_untuned(head, features, own.labels, subjects, decorrelate, seed)
    return FeatureDecoder(extractor, fitted, {})


def one_label_each(examples: Examples) -> bool:
    """The subjects are then the only examples: too few to learn a map from, or to tune on."""
    single = has_one_label(examples.layout.subject, examples.strata)
    return bool(single.all()) and not examples.continuous
