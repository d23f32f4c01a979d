"""Which stretches of which recordings make a study, and their labels."""

from features.lazy import lazy_names

# Configs name these classes in `_target_`.
__all__ = [
    "BidsData",
    "ManifestData",
    "SimulatedAnimals",
    "SimulatedChain",
    "SimulatedData",
    "SimulatedMovement",
    "SimulatedSpeech",
]

__getattr__, __dir__ = lazy_names(__name__, dict.fromkeys(__all__, "cortiscope.studies.data"))
