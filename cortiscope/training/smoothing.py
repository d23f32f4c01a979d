"""What a run with temporal smoothing needs: its recordings whole, and what to say of the chain."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from decoders.states.chain import Chain
from decoders.states.smoothing import Smoothing

from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.studies.cohort import Cohort, cut
from cortiscope.studies.study import Row, Study
from cortiscope.studies.windower import Pipeline
from cortiscope.training.results import Results
from decoders.examples import Examples
from decoders.smoothing import changes_in
from decoders.statistics.scores import scores
from features.arrays import Array
from features.errors import InputWarning, warn

_NOTABLE_LOSS = 0.02


def smoothing_of(
    study: Study,
    pipeline: Pipeline,
    digests: dict[Recording, str],
    cohort: Cohort,
    dwell: float | None = None,
) -> Smoothing:
    """Cut each recording as `predict` does, from its start to the end of its last row."""
    used = cohort.table.drop_duplicates(["digest", "subject"])
    layout = cohort.examples.layout.subset(used.index.to_numpy())
    last: dict[tuple[str, str], Row] = {}
    for row in sorted(study.rows, key=lambda row: row.stop):
        last[digests[row.recording], row.subject] = row
    rows = [
        replace(last[key], start=0.0).unlabelled()
        for key in zip(used["digest"], used["subject"], strict=True)
    ]
    # The labelled windows' faults have been told.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        whole = cut(replace(study, rows=rows), pipeline, digests, [""], calibrated=False)
    of_row = whole.table["row"].to_numpy()
    codes = {"subject": layout.subject[of_row], "recording": layout.recording[of_row]}
    windows = whole.examples.windows.without_cache_writes()
    return Smoothing(windows, replace(whole.examples.layout, **codes), pipeline.hop, dwell)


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
