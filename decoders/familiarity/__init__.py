"""Whether a window is like those that a predictor was trained on, and if not, in what way.

Each measure of `features.signal_measures` has two ranges. A window is unfamiliar if it lies outside
the wider one, or if most of the last half minute has lain outside the narrower one. So one window
gives a seizure away, and a wrong gain shows although it is within what a blink can do.
"""

from decoders.familiarity.fitting import calibration_removes_gain, fit_familiarity, widened
from decoders.familiarity.table import Familiarity, FamiliarityRun, measures_for
from decoders.familiarity.ways import Departure, departures, judge, ways_of

__all__ = [
    "Departure",
    "Familiarity",
    "FamiliarityRun",
    "calibration_removes_gain",
    "departures",
    "fit_familiarity",
    "judge",
    "measures_for",
    "ways_of",
    "widened",
]
