"""What a run with temporal smoothing needs: its recordings whole, and what to say of the chain."""

from dataclasses import replace
from typing import Any

import numpy as np

from cortiscope.io.wording import listed
from cortiscope.studies.cohort import Cohort
from cortiscope.training.results import Results
from decoders.examples import Examples
from decoders.states.chain import Chain
from decoders.states.smoothing import Smoothing, changes_in
from decoders.statistics.scores import scores
from features.arrays import Array
from features.errors import warn

_NOTABLE_LOSS = 0.02


def smoothing_of(cohort: Cohort, dwell: float | None = None) -> Smoothing:
    grid = cohort.examples.grid
    assert grid is not None
    index = np.flatnonzero(grid.sliding & grid.usable)
    return Smoothing(grid.windows.subset(index), grid.layout.subset(index), grid.hop, dwell)


def chain_metrics(chain: Chain, results: Results, unsmoothed: Array) -> dict[str, Any]:
    examples, everything = results.cohort.examples, (results, replace(results, outputs=unsmoothed))
    units = (own.scored()[0] for own in everything)
    smooth, plain = (scores(own.cohort.examples.labels, own.outputs) for own in units)
    if smooth["balanced_accuracy"] < plain["balanced_accuracy"] - _NOTABLE_LOSS:
        warn(
            f"Smoothing lowers the balanced accuracy from {plain['balanced_accuracy']:.2f} to "
            f"{smooth['balanced_accuracy']:.2f}. The states may be too brief: train without it."
        )
    changes = int(changes_in(examples, chain.hop).counts.sum())
    if not changes:
        warn(
            "No recording changes its label, so smoothing can only help here. Its scores are "
            "optimistic: they leave out how late it follows a change."
        )
    return {
        "unsmoothed": plain,
        "changes": changes,
        "dwell": dict(zip(examples.classes, chain.dwell.tolist(), strict=True)),
        "transitions": chain.transitions.tolist(),
    }


def warn_of_assumed_dwell(chain: Chain, examples: Examples) -> None:
    endless = np.flatnonzero(changes_in(examples, chain.hop).counts.sum(axis=1) == 0)
    if len(endless):
        names = listed((examples.classes[own] for own in endless), 8)
        warn(
            f"No recording shows an end of {names}, so the smoothing assumes visits of "
            f"{chain.dwell[endless[0]]:.3g} s. To set their length, pass dwell=SECONDS."
        )
