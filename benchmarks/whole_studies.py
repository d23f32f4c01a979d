"""How often `--study` tells two groups apart, with and without a difference. All is simulated.

People's spindle densities are log-normal, one in ten has ten times as many, and their nights
differ in length. Each has 6 channels and 2 stages.
"""

import numpy as np
import pandas as pd
from common import run_parts
from scipy import stats

from cortiscope.cohorts.densities import compared_values
from cortiscope.cohorts.groups import compare_groups
from features.statistics import ALPHA

COUNT = 200
CHANNELS = ("F3", "F4", "C3", "C4", "O1", "O2")
DESIGNS = {"12 and 12 people": (12, 12), "6 and 24 people": (6, 24), "The same 12 people": (12, 0)}


def simulated_totals(rng, sizes, ratio):
    people = sum(sizes)
    densities = 2 * rng.lognormal(0, 0.4, people) * np.where(rng.random(people) < 0.1, 10, 1)
    patients, controls = range(sizes[0]), range(sizes[0], people) or range(people)
    rows = []
    for group, members, factor in (("patient", patients, ratio), ("control", controls, 1)):
        for person in members:
            density = densities[person] * factor * rng.lognormal(0, 0.2)
            for stage in ("N2", "N3"):
                minutes = rng.uniform(10, 200)
                for channel in CHANNELS:
                    count = rng.poisson(density * minutes * rng.lognormal(0, 0.2))
                    rows.append((f"P{person}", group, channel, stage, "density", count, minutes))
    columns = ["subject", "group", "channel", "stage", "quantity", "total", "weight"]
    return pd.DataFrame(rows, columns=columns)


def flagged(totals):
    """Return whether the study's tests find a difference, and whether pooling all events does."""
    tests = compare_groups(*compared_values(totals, "spindle", "µV", True)).tests
    counts, minutes = totals.groupby("group")[["total", "weight"]].sum().to_numpy().T
    pooled = stats.poisson.sf(counts[0], counts.sum() * minutes[0] / minutes.sum())
    return tests["p_corrected"].min() < ALPHA, min(pooled, 1 - pooled) < ALPHA / 2


def groups(folder, peers):
    print("Design | No difference (events pooled) | Half the density")
    for name, sizes in DESIGNS.items():
        rng = np.random.default_rng(0)
        null, halved = (
            np.mean([flagged(simulated_totals(rng, sizes, ratio)) for _ in range(COUNT)], axis=0)
            for ratio in (1, 0.5)
        )
        print(f"{name} | {null[0]:.1%} ({null[1]:.0%}) | {halved[0]:.0%}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, groups)
