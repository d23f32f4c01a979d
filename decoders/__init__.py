"""Decoders and their validation: numbers in, decisions out."""

from typing import TYPE_CHECKING

from features.lazy import lazy_names

if TYPE_CHECKING:
    from decoders.networks.custom.models import EstimatorModel, NetworkModel
    from decoders.networks.envelope.model import EnvelopeModel
    from decoders.networks.envelope.network import EnvelopeNet
    from decoders.networks.speech.model import SpeechModel
    from decoders.presets import BafModel, EpilepsyModel, OscillationModel

__all__ = [
    "BafModel",
    "EnvelopeModel",
    "EnvelopeNet",
    "EpilepsyModel",
    "EstimatorModel",
    "NetworkModel",
    "OscillationModel",
    "SpeechModel",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "BafModel": "decoders.feature_models",
        "EnvelopeModel": "decoders.networks.envelope.model",
        "EnvelopeNet": "decoders.networks.envelope.network",
        "EpilepsyModel": "decoders.epilepsy_model",
        "EstimatorModel": "decoders.networks.custom.models",
        "NetworkModel": "decoders.networks.custom.models",
        "OscillationModel": "decoders.oscillation_model",
        "SpeechModel": "decoders.networks.speech.model",
    },
)
