"""Decoders and their validation: numbers in, decisions out."""

from typing import TYPE_CHECKING

from features.lazy import lazy_names

if TYPE_CHECKING:
    from decoders.calibration import Centring
    from decoders.chain import Chain, Ensemble
    from decoders.extractors import Bafs, BandPowers, EpilepticEvents, HighGamma, Oscillations
    from decoders.heads.tuning import TunedHead, UntunedHead
    from decoders.networks.envelope.network import EnvelopeNet
    from decoders.networks.models import EnvelopeModel, EstimatorModel, NetworkModel, SpeechModel
    from decoders.presets import BafModel, EpilepsyModel, OscillationModel
    from decoders.signal_steps import EyeRegression

__all__ = [
    "BafModel",
    "Bafs",
    "BandPowers",
    "Centring",
    "Chain",
    "Ensemble",
    "EnvelopeModel",
    "EnvelopeNet",
    "EpilepsyModel",
    "EpilepticEvents",
    "EstimatorModel",
    "EyeRegression",
    "HighGamma",
    "NetworkModel",
    "OscillationModel",
    "Oscillations",
    "SpeechModel",
    "TunedHead",
    "UntunedHead",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "BafModel": "decoders.presets",
        "Bafs": "decoders.extractors",
        "BandPowers": "decoders.extractors",
        "Centring": "decoders.calibration",
        "Chain": "decoders.chain",
        "Ensemble": "decoders.chain",
        "EnvelopeModel": "decoders.networks.models",
        "EnvelopeNet": "decoders.networks.envelope.network",
        "EpilepsyModel": "decoders.presets",
        "EpilepticEvents": "decoders.extractors",
        "EstimatorModel": "decoders.networks.models",
        "EyeRegression": "decoders.signal_steps",
        "HighGamma": "decoders.extractors",
        "NetworkModel": "decoders.networks.models",
        "OscillationModel": "decoders.presets",
        "Oscillations": "decoders.extractors",
        "SpeechModel": "decoders.networks.models",
        "TunedHead": "decoders.heads.tuning",
        "UntunedHead": "decoders.heads.tuning",
    },
)
