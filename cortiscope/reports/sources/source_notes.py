"""What the pages of `cortiscope sources` say alike."""

from argparse import Namespace
from collections.abc import Sequence

import pandas as pd

from cortiscope.io.wording import score
from cortiscope.sources.power import Activity
from cortiscope.sources.space import SPHERE

MOST_COURSES = 5
PLACES = "Places are in mm in the head's frame: x to the right, y to the front, z up."
NO_TEST = "A map has peaks even where there is only noise: they are estimates, and no test."
_PLAIN_SPHERE = "The head is a sphere, with no anatomy, so places may be wrong by centimetres."


def sphere_caveat(models: Sequence[str]) -> list[str]:
    return [_PLAIN_SPHERE] * (SPHERE in models)


def window_settings(activity: Activity, arguments: Namespace) -> dict[str, str]:
    band = "{:g} to {:g} Hz".format(*arguments.band) if arguments.band else "unfiltered"
    return {"window": f"{activity.times[0]:z.4g} to {activity.times[-1]:z.4g} s", "band": band}


def peak_cells(row: pd.Series) -> list[str]:
    place = f"{row.x:z.0f}, {row.y:z.0f}, {row.z:z.0f}"
    return [str(row.peak), row.hemisphere, place, score(row.relative_power)]
