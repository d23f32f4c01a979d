"""The tables of predictions and of markers, written a row at a time."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cortiscope.io.outputs import inert
from cortiscope.live.listener import Listener, Update
from cortiscope.live.runner import Runner
from cortiscope.live.spool import Spool
from cortiscope.live.words import Row
from cortiscope.predictor.several import columns_of


class _Table(Listener):
    """Writes what `outputs.csv_bytes` does, which takes too long over a single row."""

    def __init__(self, spool: Spool, columns: Sequence[str], separator: str, missing: str) -> None:
        self._spool, self._columns = spool, columns
        self._separator, self._missing = separator, missing
        self._write([dict(zip(columns, columns, strict=True))])

    @property
    def working(self) -> bool:
        return self._spool.failure is None

    def _write(self, rows: Iterable[Row]) -> None:
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self._separator, lineterminator="\n")
        writer.writerows([self._cell(row.get(name)) for name in self._columns] for row in rows)
        if text.tell():
            self._spool.write(text.getvalue().encode(errors="backslashreplace"))

    def _cell(self, value: Any) -> Any:
        return self._missing if value is None or value != value else inert(value)


class PredictionTable(_Table):
    def __init__(self, spool: Spool, runners: Sequence[Runner], separator: str = ",") -> None:
        each = [runner.columns for runner in runners]
        super().__init__(spool, columns_of(each) if len(each) > 1 else each[0], separator, "")

    def take(self, update: Update) -> None:
        if update.outcomes:
            self.end({name: outcome.rows for name, outcome in update.outcomes.items()})

    def end(self, rows: Mapping[str, list[Row]]) -> None:
        self._write(row | {"predictor": name} for name, own in rows.items() for row in own)


class MarkerTable(_Table):
    def __init__(self, spool: Spool) -> None:
        super().__init__(spool, ["onset", "duration", "trial_type", "rule", "value"], "\t", "n/a")

    def take(self, update: Update) -> None:
        if update.markers:
            self._write(
                {"onset": round(float(own.onset), 6), "duration": 0, "trial_type": own.label}
                | {"rule": own.rule, "value": own.value}
                for own in update.markers
            )
