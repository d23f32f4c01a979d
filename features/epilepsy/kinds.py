"""The kinds of event that are counted apart, by their type and by what they rode on."""

import numpy as np
import pandas as pd

from features.arrays import Array

ON_SPIKE = "ripple on spike"
ON_WAVE = "ripple on oscillation"
PLAIN = "other ripple"
FAST = "fast ripple"
FALSE = "false ripple"
SPIKE = "spike"
MUSCLE = "muscle"
HFO_KINDS = (ON_SPIKE, ON_WAVE, PLAIN, FAST, FALSE)


def kinds_of(events: pd.DataFrame) -> Array:
    types = events["trial_type"]
    if "rode_on" not in events:
        return np.asarray(types, dtype=object)
    rode_on = events["rode_on"]
    tests = {
        MUSCLE: rode_on == "muscle",
        FALSE: types == "false_ripple",
        FAST: types == "fast_ripple",
        ON_SPIKE: rode_on.str.startswith("spike"),
        ON_WAVE: rode_on != "background",
    }
    return np.select([test.to_numpy(bool) for test in tests.values()], list(tests), PLAIN)
