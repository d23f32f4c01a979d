"""Several predictors on one signal, which share one table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from cortiscope.io.recording import Recording
from cortiscope.predictor.archive import load
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.summary import warn_of_card


class PredictorOptions(NamedTuple):
    calibrate: Sequence[Recording]
    threshold: float | None


def load_predictors(files: Mapping[str, Path]) -> dict[str, Predictor]:
    """Open each predictor, and warn of the doubts on its card."""
    predictors = {name: load(path) for name, path in files.items()}
    for name, predictor in predictors.items():
        warn_of_card(predictor, name if len(files) > 1 else None)
    return predictors


def options_by_predictor(
    predictors: Mapping[str, Predictor], calibrate: Sequence[Recording], threshold: float | None
) -> dict[str, PredictorOptions]:
    """Give each option to the predictors that take it; if none does, to all, which refuse it."""
    calibrated = any(predictor.calibration != "none" for predictor in predictors.values())
    of_words = any(predictor.spotter for predictor in predictors.values())
    return {
        name: PredictorOptions(
            () if calibrated and predictor.calibration == "none" else calibrate,
            None if of_words and not predictor.spotter else threshold,
        )
        for name, predictor in predictors.items()
    }


def shared_columns(tables: Iterable[Iterable[str]]) -> list[str]:
    """Return the columns of the shared table, from those of each predictor's table."""
    union = dict.fromkeys(column for columns in tables for column in columns if column != "quality")
    return ["predictor", *union, "quality"]


def merge_by_onset(tables: Mapping[str, Iterator[pd.DataFrame]]) -> Iterator[pd.DataFrame]:
    """Merge the predictors' rows by onset. The one furthest behind reads on, to bound memory."""
    held = {name: next(parts).assign(predictor=name) for name, parts in tables.items()}
    columns = shared_columns(table.columns[:-1] for table in held.values())
    waiting = pd.concat(held.values(), ignore_index=True)
    reached = {name: table["onset"].max() if len(table) else 0.0 for name, table in held.items()}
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
