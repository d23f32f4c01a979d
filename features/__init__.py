"""Interpretable features of brain signals: arrays in, numbers out."""

from typing import TYPE_CHECKING

from features import sources
from features.lazy import lazy_names

if TYPE_CHECKING:
    from features.baf.transformer import BrainActivityFeatures
    from features.epilepsy.hfo import detect_hfo
    from features.epilepsy.networks import seizure_networks
    from features.epilepsy.spikes import detect_spikes
    from features.epilepsy.spread import spike_spread
    from features.oscillations.cyclic import detect_cyclic_oscillations
    from features.oscillations.peaks import PeakDetector, detect_peak_oscillations
    from features.oscillations.transformer import OscillationDescriptors
    from features.rhythm.tracker import RhythmTracker
    from features.speech.representations import speech_representation

__all__ = [
    "BrainActivityFeatures",
    "OscillationDescriptors",
    "PeakDetector",
    "RhythmTracker",
    "detect_cyclic_oscillations",
    "detect_hfo",
    "detect_peak_oscillations",
    "detect_spikes",
    "seizure_networks",
    "sources",
    "speech_representation",
    "spike_spread",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "BrainActivityFeatures": "features.baf.transformer",
        "OscillationDescriptors": "features.oscillations.transformer",
        "PeakDetector": "features.oscillations.peaks",
        "RhythmTracker": "features.rhythm.tracker",
        "detect_cyclic_oscillations": "features.oscillations.cyclic",
        "detect_hfo": "features.epilepsy.hfo",
        "detect_peak_oscillations": "features.oscillations.peaks",
        "detect_spikes": "features.epilepsy.spikes",
        "seizure_networks": "features.epilepsy.networks",
        "speech_representation": "features.speech.representations",
        "spike_spread": "features.epilepsy.spread",
    },
)
