"""Decoders and their validation: numbers in, decisions out."""

from typing import TYPE_CHECKING

from features.lazy import lazy_names

if TYPE_CHECKING:
    from decoders.networks.custom.models import EstimatorModel, NetworkModel
    from decoders.networks.envelope.network import EnvelopeNet

__all__ = ["EnvelopeNet", "EstimatorModel", "NetworkModel"]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "EnvelopeNet": "decoders.networks.envelope.network",
        "EstimatorModel": "decoders.networks.custom.models",
        "NetworkModel": "decoders.networks.custom.models",
    },
)
