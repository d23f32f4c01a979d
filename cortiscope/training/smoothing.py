"""What a run says of its temporal smoothing."""

from dataclasses import replace
from typing import Any

import numpy as np

from cortiscope.io.wording import listed
from cortiscope.training.results import Results
from decoders.examples import Examples
from decoders.smoothing import MarkovSmoother, changes_in
from decoders.statistics.scores import scores
from features.arrays import Array
from features.errors import warn

_NOTABLE_LOSS = 0.02


def smoothing_metrics(
    smoother: MarkovSmoother, results: Results, unsmoothed: Array
) -> dict[str, Any]:
    examples, everything = results.cohort.examples, (results, replace(results, outputs=unsmoothed))
    units = (own.scored()[0] for own in everything)
    smooth, plain = (scores(own.cohort.examples.labels, own.outputs) for own in units)
    if smooth["balanced_accuracy"] < plain["balanced_accuracy"] - _NOTABLE_LOSS:
        warn(
            f"Smoothing lowers the balanced accuracy from {plain['balanced_accuracy']:.2f} to "
            f"{smooth['balanced_accuracy']:.2f}. The states may be too brief: train without it."
        )
    changes = int(changes_in(examples, smoother.hop).counts.sum())
    if not changes:
        warn(
            "No recording changes its label, so smoothing can only help here. Its scores are "
            "optimistic: they leave out how late it follows a change."
        )
    return {
        "unsmoothed": plain,
        "changes": changes,
        "dwell": dict(zip(examples.classes, smoother.dwell.tolist(), strict=True)),
        "transitions": smoother.transitions.tolist(),
    }


def warn_of_assumed_dwell(smoother: MarkovSmoother, examples: Examples) -> None:
    endless = np.flatnonzero(changes_in(examples, smoother.hop).counts.sum(axis=1) == 0)
    if len(endless):
        names = listed((examples.classes[own] for own in endless), 8)
        warn(
            f"No recording shows an end of {names}, so the smoothing assumes visits of "
            f"{smoother.dwell[endless[0]]:.3g} s. To set their length, pass dwell=SECONDS."
        )
