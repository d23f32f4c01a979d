# The public names. lazy_loader reads this file too, and imports each name on first use.

from . import sources as sources
from .baf.transformer import BrainActivityFeatures as BrainActivityFeatures
from .epilepsy.hfo import detect_hfo as detect_hfo
from .epilepsy.networks import seizure_networks as seizure_networks
from .epilepsy.spikes import detect_spikes as detect_spikes
from .epilepsy.spread import spike_spread as spike_spread
from .oscillations.detectors import PeakDetector as PeakDetector
from .oscillations.detectors import detect_cyclic_oscillations as detect_cyclic_oscillations
from .oscillations.detectors import detect_peak_oscillations as detect_peak_oscillations
from .oscillations.transformer import OscillationDescriptors as OscillationDescriptors
from .rhythm.tracker import RhythmTracker as RhythmTracker
from .sleep.spindle_measures import spindle_summary as spindle_summary
from .sleep.spindles import detect_spindles as detect_spindles
from .speech.representations import speech_representation as speech_representation
