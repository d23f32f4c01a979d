"""`model=epilepsy`: a head on the rates of spikes and ripples."""

from dataclasses import dataclass

from decoders.examples import Examples
from decoders.feature_decoder import FeatureDecoder
from decoders.heads.scorers import HEADS
from decoders.oscillation_model import headed, one_label_each
from decoders.preprocessing import Sampling
from features.epilepsy.event_rates import REVISION, EventRates
from features.errors import InputError, check_choice

_SPIKE_RATE, _HFO_RATE, _SHORTEST = 512.0, 2000.0, 2.0
_RIPPLES, _FAST_RIPPLES = 625.0, 1250.0
"""The sampling rates that they need."""


@dataclass
class EpilepsyModel:
    """Its keys are explained in conf/model/epilepsy.yaml."""

    spikes: bool = True
    ripples: bool | None = None
    pool: bool | None = None
    head: str = "logistic"

    def __post_init__(self) -> None:
        check_choice("model.head", self.head, HEADS)

    def sampling(self, native: float, scalp: bool) -> Sampling:
        ripples = native >= _RIPPLES and not scalp if self.ripples is None else self.ripples
        if (ripples and native < _RIPPLES) or not (ripples or self.spikes):
            raise InputError(
                f"model=epilepsy needs model.spikes, or model.ripples with recordings at "
                f"{_RIPPLES:g} Hz or more, and one has {native:g} Hz. Keep the spikes alone."
            )
        if not ripples:
            return Sampling(sfreq := min(native, _SPIKE_RATE), min(0.4 * sfreq, 70.0))
        return Sampling(min(native, _HFO_RATE), 500.0 if native >= _FAST_RIPPLES else 250.0)

    def fit(self, examples: Examples, seed: int) -> FeatureDecoder:
        sfreq, highest = examples.sampling.sfreq, examples.sampling.max_frequency
        if examples.windows.samples < _SHORTEST * sfreq:
            raise InputError(f"model=epilepsy needs a data.window of {_SHORTEST:g} s or more.")
        if examples.continuous and self.head != "logistic":
            raise InputError("With a target, the head is linear. Leave model.head out.")
        band = [80.0, highest] if sfreq >= _RIPPLES else None
        pool = one_label_each(examples) if self.pool is None else self.pool
        rates = EventRates(sfreq, band, self.spikes, pool, REVISION)
        return headed(rates, examples, self.head, False, seed)
