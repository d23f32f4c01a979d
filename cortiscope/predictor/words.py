"""The table that a predictor of words gives."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from decoders.decisions import Spotted, Spotter
from decoders.preprocessing import Pipeline
from features.quality import OK

_WINDOWS_AT_ONCE = 2**13
_OPENING = 30.0


class Transcript(NamedTuple):
    words: pd.DataFrame
    opening: pd.DataFrame
    """The windows within half a minute of the first word, or if there is none, of the start."""


def transcript_of(
    windows: Iterable[pd.DataFrame], classes: Sequence[str], pipeline: Pipeline, spotter: Spotter
) -> Transcript:
    """Return what `words_in` gives for all these windows, of which only few are held at a time."""
    tables: list[pd.DataFrame] = []
    start = before = opening = first = None
    for part in _cut_at_lulls(windows, classes, pipeline, spotter):
        tables.append(words := words_in(part, classes, pipeline, spotter))
        if start is None:
            start = part[part["onset"] <= part["onset"].iloc[0] + _OPENING]
        if first is None and words["prediction"].notna().any():
            first, opening = words.dropna(subset="prediction")["onset"].min(), before
        if first is not None:
            opening = pd.concat([opening, part]).drop_duplicates("onset")
            opening = opening[(opening["onset"] - first).abs() <= _OPENING]
        before = part
    words = pd.concat([own for own in tables if len(own)] or tables[:1])
    words = words.sort_values("onset", kind="stable", ignore_index=True)
    return Transcript(words, start if opening is None else opening)


def _cut_at_lulls(
    windows: Iterable[pd.DataFrame], classes: Sequence[str], pipeline: Pipeline, spotter: Spotter
) -> Iterator[pd.DataFrame]:
    held: list[pd.DataFrame] = []
    for table in windows:
        held.append(table)
        if sum(map(len, held)) < _WINDOWS_AT_ONCE:
            continue
        if lull := spotter.last_lull(table[[f"p_{c}" for c in classes]].to_numpy(), pipeline.hop):
            yield pd.concat([*held[:-1], table.iloc[: lull.stop]], ignore_index=True)
            held = [table.iloc[lull.start :]]
    yield pd.concat(held, ignore_index=True)


def words_in(
    windows: pd.DataFrame, classes: Sequence[str], pipeline: Pipeline, spotter: Spotter
) -> pd.DataFrame:
    """Return a row for each word, and one with no prediction for each stretch of poor signal."""
    onsets, quality = windows["onset"], windows["quality"]
    probabilities = windows[[f"p_{name}" for name in classes]].to_numpy()
    spotted = spotter(onsets.to_numpy(), probabilities, pipeline.window, pipeline.hop)
    table = spotted_table(spotted, classes, spotter).assign(quality=OK)

    stretch = ((quality != quality.shift()) | (onsets.diff() > 1.5 * pipeline.hop)).cumsum()
    poor = windows[quality != OK].groupby(stretch)
    if not len(poor):
        return table
    first, last = poor["onset"].min(), poor["onset"].max()
    blind = {"onset": first, "duration": (last - first + pipeline.window).round(3)}
    rows = pd.DataFrame(blind | {"quality": poor["quality"].first()})
    return pd.concat([table, rows]).sort_values("onset", kind="stable", ignore_index=True)


def spotted_table(spotted: Spotted, classes: Sequence[str], spotter: Spotter) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "onset": spotted.onset.round(3),
            "duration": np.array(spotter.durations)[spotted.word],
            "prediction": np.array(classes, dtype=object)[spotted.word],
            **{f"p_{c}": p for c, p in zip(classes, spotted.probabilities.T, strict=True)},
            "decided": spotted.decided.round(3),
        }
    )
