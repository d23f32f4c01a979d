"""A predictor as MLflow's server calls it. Registered models name this module, so it stays.

Format: Requests to a served predictor
--------------------------------------
MLflow can serve a [registered predictor](formats.md#predictors-in-mlflow):

```text
export MLFLOW_TRACKING_URI=sqlite:///runs/mlflow.db
mlflow models serve -m models:/workload/1 --env-manager local
curl 127.0.0.1:5000/invocations -H 'Content-Type: text/csv' --data-binary @signal.csv
```

A request is a [table](formats.md#tables-of-signals) with a row for each sample and a column for
each channel, in µV. The rate comes from a `time` column, or in JSON from
`"params": {"sfreq": 256}`, which also takes `unit`. The answer has the rows of `predict`, with its
warnings about the signal and the predictor in the column `warnings`. Each request stands alone, and
they are answered one at a time.

The served model holds no pickle, but unlike a predictor it carries cortiscope's code, so serve only
one that you trust.
"""

import tempfile
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from cortiscope.io.channels import MICROVOLT
from cortiscope.io.readers import read
from cortiscope.predictor.archive import load
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.summary import warn_of_card
from features.errors import InputError, collected_warnings

# MLflow answers each request in a thread, and Python has one set of warnings for all threads.
_REQUEST_LOCK = threading.Lock()


class ServedPredictor:
    """The model object of MLflow's pyfunc flavour."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor

    def predict(self, table: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """Take a row for each sample and a column for each channel, and return `predict`'s rows."""
        from mlflow.exceptions import MlflowException

        with (
            _REQUEST_LOCK,
            tempfile.TemporaryDirectory() as folder,
            collected_warnings() as warnings,
        ):
            warn_of_card(self._predictor)
            path = Path(folder) / "request.csv"
            try:
                rows = self._predict_from_csv(table, path, **params or {})
            except InputError as error:
                cause = str(error).replace(str(path), "The request")
                raise MlflowException.invalid_parameter_value(cause) from error
        rows = rows.assign(warnings=" ".join(warnings).replace(str(path), "The request"))
        return rows.astype(object).where(rows.notna(), None)  # JSON has no NaN.

    def _predict_from_csv(
        self, table: Any, path: Path, sfreq: float = 0.0, unit: str = "uV"
    ) -> pd.DataFrame:
        try:
            pd.DataFrame(table).to_csv(path, index=False, na_rep="nan")
        except (ValueError, TypeError) as error:
            raise InputError(
                "The request is not a table. Send a column for each channel."
            ) from error
        recording = read(path, sfreq=sfreq or None, unit=unit)
        pipeline = self._predictor.pipeline
        units = dict(zip(pipeline.channels, pipeline.units, strict=True))
        channels = tuple(
            channel
            if units.get(channel.name, MICROVOLT) == MICROVOLT
            else replace(channel, unit=units[channel.name], gain=1.0)
            for channel in recording.channels
        )
        return self._predictor.predict(replace(recording, name="The request", channels=channels))


def _load_pyfunc(path: str) -> ServedPredictor:
    return ServedPredictor(load(path))
