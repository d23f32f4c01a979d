"""Several predictors on one signal, which share one table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from cortiscope.io.recording import Recording
from cortiscope.predictor.archive import load
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.summary import warn_of_card


class Share(NamedTuple):
    calibrate: Sequence[Recording]
    threshold: float | None


def loaded(files: Mapping[str, Path]) -> dict[str, Predictor]:
    """Open each, and warn of what its card confesses."""
    predictors = {name: load(path) for name, path in files.items()}
    for name, predictor in predictors.items():
        warn_of_card(predictor, name if len(files) > 1 else None)
    return predictors


def dealt(
    predictors: Mapping[str, Predictor], calibrate: Sequence[Recording], threshold: float | None
) -> dict[str, Share]:
    """Each option goes to those that take it. If none does it goes to all, which then refuse."""
    calibrated = any(own.calibration != "none" for own in predictors.values())
    spoken = any(own.spotter for own in predictors.values())
    return {
        name: Share(
            () if calibrated and own.calibration == "none" else calibrate,
            None if spoken and not own.spotter else threshold,
        )
        for name, own in predictors.items()
    }


def columns_of(each: Iterable[Iterable[str]]) -> list[str]:
    """Return the columns of the shared table, from those of each predictor's own."""
    union = dict.fromkeys(column for own in each for column in own if column != "quality")
    return ["predictor", *union, "quality"]


def in_order(tables: Mapping[str, Iterator[pd.DataFrame]]) -> Iterator[pd.DataFrame]:
    """Yield all their rows by onset. Whichever is furthest behind reads on, so none runs ahead."""
    held = {name: next(own).assign(predictor=name) for name, own in tables.items()}
    columns = columns_of(own.columns[:-1] for own in held.values())
    waiting = pd.concat(held.values(), ignore_index=True)
    reached = {name: own["onset"].max() if len(own) else 0.0 for name, own in held.items()}
    ranks = {name: rank for rank, name in enumerate(tables)}
    while reached:
        last = min(reached, key=reached.__getitem__)
        if (table := next(tables[last], None)) is None:
            del reached[last]
        else:
            reached[last] = table["onset"].max()
            waiting = pd.concat([waiting, table.assign(predictor=last)], ignore_index=True)
        due = waiting["onset"] < min(reached.values(), default=float("inf"))
        rows = waiting[due].assign(rank=waiting.loc[due, "predictor"].map(ranks))
        yield rows.sort_values(["onset", "rank"], kind="stable")[columns]
        waiting = waiting[~due]
