"""The permutation test: the whole cross-validation again, tuning included, on shuffled labels."""

from dataclasses import replace
from typing import Any

import numpy as np

from cortiscope.io.progress import track
from decoders.chain import Fit
from decoders.examples import Examples
from decoders.folds import Split, SplitError, scoring_split
from decoders.statistics.permutation import p_value, shuffled_labels
from decoders.statistics.scores import headline, scores, subject_means
from decoders.validation import cross_validate
from features.errors import InputError, warn

FEWEST_SHUFFLES = 19
"""With fewer, p cannot reach 0.05."""


def permutation_test(
    fit: Fit,
    examples: Examples,
    outer: Split,
    score: float,
    count: int,
    seed: int,
    by_subject: bool,
) -> dict[str, Any]:
    rng, layout, key = np.random.default_rng(seed), examples.layout, headline(examples.labels)
    series = outer.groups if outer.by == "session" else layout.subject
    null, unchanged = [], 0
    for _ in track(range(count), "Permutation test", count):
        labels = shuffled_labels(layout, examples.labels, outer.exchangeable(layout), rng)
        shuffled = replace(examples, labels=labels, windows=examples.windows.without_cache_writes())
        if not examples.continuous:  # The classes may only have swapped their names.
            pairs = np.unique([labels, examples.labels], axis=1)
            unchanged += pairs.shape[1] == len(examples.classes)
        try:
            folds = scoring_split(layout, shuffled.strata, len(outer.folds), seed).folds
        except SplitError as error:
            raise InputError(
                "There are too few labelled stretches for a permutation test. Use permutations=0."
            ) from error
        outputs = cross_validate(fit, shuffled, folds, seed).outputs
        if by_subject:
            outputs, first = subject_means(outputs, layout.subject)
            labels = labels[first]
        null.append(scores(labels, outputs, series)[key])
    if unchanged > 0.05 * len(null):
        warn(
            f"{unchanged} of {len(null)} shuffles left the classes as they were: with so few "
            "subjects or stretches, the permutation test cannot give a small p."
        )
    return {"p_value": p_value(score, null), f"null_{key}": null}
