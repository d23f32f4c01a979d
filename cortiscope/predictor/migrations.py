"""Bringing what earlier releases stored to today's form."""

from collections.abc import Mapping
from typing import Any

# For each `_target_` that the configs of version 0.1 hold, the public name of that class.
_TARGETS = {
    "cortiscope.runs.data.BidsData": "cortiscope.studies.BidsData",
    "cortiscope.runs.data.ManifestData": "cortiscope.studies.ManifestData",
    "cortiscope.runs.data.SimulatedAnimals": "cortiscope.studies.SimulatedAnimals",
    "cortiscope.runs.data.SimulatedChain": "cortiscope.studies.SimulatedChain",
    "cortiscope.runs.data.SimulatedData": "cortiscope.studies.SimulatedData",
    "cortiscope.runs.data.SimulatedMovement": "cortiscope.studies.SimulatedMovement",
    "cortiscope.runs.data.SimulatedSpeech": "cortiscope.studies.SimulatedSpeech",
    "decoders.envelope.model.EnvelopeModel": "decoders.EnvelopeModel",
    "decoders.epilepsy_model.EpilepsyModel": "decoders.EpilepsyModel",
    "decoders.feature_models.BafModel": "decoders.BafModel",
    "decoders.oscillation_model.OscillationModel": "decoders.OscillationModel",
    "decoders.speech.model.SpeechModel": "decoders.SpeechModel",
}


def with_current_targets(config: Any) -> Any:
    """Return a config, or a part of one, with today's name in each `_target_`."""
    return _with_targets(config, _TARGETS)


def with_first_targets(config: Any) -> Any:
    """Return a config with version 0.1's name in each `_target_`, as its hashes cover them."""
    return _with_targets(config, {current: first for first, current in _TARGETS.items()})


def _with_targets(config: Any, names: Mapping[str, str]) -> Any:
    if isinstance(config, list):
        return [_with_targets(item, names) for item in config]
    if not isinstance(config, dict):
        return config
    renamed = {key: _with_targets(value, names) for key, value in config.items()}
    if isinstance(target := config.get("_target_"), str):
        renamed["_target_"] = names.get(target, target)
    return renamed
