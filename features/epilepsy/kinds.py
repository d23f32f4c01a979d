"""The kinds of event that are counted apart, by their type and by what they rode on."""

import numpy as np
import pandas as pd

from features.arrays import Array

ON_SPIKE, ON_WAVE, PLAIN = "ripple on spike", "ripple on oscillation", "other ripple"
FAST, FALSE, SPIKE, MUSCLE = "fast ripple", "false ripple", "spike", "muscle"
HFO_KINDS = (ON_SPIKE, ON_WAVE, PLAIN, FAST, FALSE)


def kinds_of(events: pd.DataFrame) -> Array:
    types = events["trial_type"]
    if "rode_on" not in events:
        return np.asarray(types, dtype=object)
    under = events["rode_on"]
    tests = {
        MUSCLE: under == "muscle",
        FALSE: types == "false_ripple",
        FAST: types == "fast_ripple",
        ON_SPIKE: under.str.startswith("spike"),
        ON_WAVE: under != "background",
    }
    return np.select([own.to_numpy(bool) for own in tests.values()], list(tests), PLAIN)
