"""The table that a predictor of words gives."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cortiscope.recordings.pipeline import Pipeline
from cortiscope.recordings.quality import OK
from decoders.speech.spotting import Spotted, Spotter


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
