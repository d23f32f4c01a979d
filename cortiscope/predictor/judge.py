"""From windows to rows of predictions, the same for a file and for a stream."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from decoders.contract import outputs

from cortiscope.io.quality import OK
from cortiscope.studies.windower import Batch
from features.arrays import Array
from features.rhythm.estimators import Filter

if TYPE_CHECKING:
    from cortiscope.predictor.predictor import Predictor

Observer = Callable[[Array, Array], None]
"""Is shown the onsets and features of usable windows, as they pass."""


class Judge:
    """Takes the batches of one recording or stream in order, however they are cut."""

    def __init__(
        self, predictor: "Predictor", centre: Array | float, observe: Observer | None = None
    ) -> None:
        self._predictor, self._centre, self._observe = predictor, centre, observe
        self._filter = Filter(predictor.smoother) if predictor.smoother else None

    def __call__(self, batch: Batch) -> pd.DataFrame:
        """Return a row for each window, of which `batch` has at least one."""
        return pd.DataFrame(self.columns(batch))

    def columns(self, batch: Batch) -> dict[str, Any]:
        """Return the same without the cost of a table."""
        own, usable = self._predictor, batch.quality == OK
        found = np.full((len(usable), len(own.classes or own.targets)), np.nan)
        if usable.any():
            features = own.decoder.features(batch.windows.subset(usable)) - self._centre
            found[usable] = outputs(own.decoder, features, bool(own.targets))
            if self._filter:
                found[usable] = self._filter(batch.onsets[usable], found[usable])
            if self._observe:
                self._observe(batch.onsets[usable], features)
        times = {"onset": batch.onsets, "duration": own.pipeline.window}
        said = estimates(found, own.targets) if own.targets else decisions(found, own.classes)
        return {**times, **said, "quality": batch.quality}


def decisions(probabilities: Array, classes: Sequence[str]) -> dict[str, Any]:
    """Return the columns `prediction` and `p_<class>`. A row of NaN gets no prediction."""
    names = np.array(classes, dtype=object)[probabilities.argmax(axis=1)]
    names[np.isnan(probabilities).any(axis=1)] = None
    return {"prediction": names} | {
        f"p_{c}": p for c, p in zip(classes, probabilities.T, strict=True)
    }


def estimates(values: Array, targets: Sequence[str], column: str = "prediction") -> dict[str, Any]:
    """Return one column, or with several targets one for each, as in `prediction_<target>`."""
    names = [column] if len(targets) == 1 else [f"{column}_{name}" for name in targets]
    return dict(zip(names, values.T, strict=True))
