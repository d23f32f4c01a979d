"""The extractors that a chain can list. The mathematics of each lies in `features`."""

from decoders.extractors.bafs import Bafs
from decoders.extractors.covariances import Covariances, EvokedResponses
from decoders.extractors.events import EpilepticEvents, Oscillations
from decoders.extractors.sleep import EyesAndChin, SleepEpochs
from decoders.extractors.spectra import (
    BandPowers,
    Descriptors,
    HighGamma,
    SpectralLines,
    SpectralMeasures,
)

__all__ = [
    "Bafs",
    "BandPowers",
    "Covariances",
    "Descriptors",
    "EpilepticEvents",
    "EvokedResponses",
    "EyesAndChin",
    "HighGamma",
    "Oscillations",
    "SleepEpochs",
    "SpectralLines",
    "SpectralMeasures",
]
