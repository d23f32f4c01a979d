"""Running a predictor for the viewer, by the pass of `predict`, and its card in plain words."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.hypnograms import class_stages
from cortiscope.io.outputs import csv_bytes
from cortiscope.io.recording import Recording
from cortiscope.predictor.episodes import episode_table
from cortiscope.predictor.lookup import PredictorName
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.summary import doubts_on_card
from cortiscope.reports.parts.card_section import card_rows
from cortiscope.reports.prediction.passes import PredictorPass, passes_over
from cortiscope.web.viewer.analysis import EVENT_COLUMNS, Analysis, Download, Kind
from cortiscope.web.viewer.questions import page_warnings

_LEADING_ROWS = ("How well", "Population", "Channels", "Calibration", "Artefacts", "Confounds")
"""The rows of a card by which a clinician judges whether the predictor suits a recording."""


class PredictOptions(NamedTuple):
    """As on the command line."""

    calibrate: Sequence[Recording] = ()
    threshold: float | None = None
    guess: bool = False
    hindsight: bool = False


def plain_card(predictor: Predictor) -> dict[str, Any]:
    """Return the rows that `inspect` prints, with the leading ones apart, and the doubts."""
    from cortiscope.reports.prediction.page import without_settings

    rows = {heading: without_settings(text) for heading, text in card_rows(predictor)}
    return {
        "purpose": rows.pop("Purpose"),
        "leading": [[heading, rows.pop(heading)] for heading in _LEADING_ROWS if heading in rows],
        "further": [*rows.items()],
        "doubts": page_warnings(doubts_on_card(predictor)),
        "takesHindsight": not predictor.why_no_hindsight,
        "takesThreshold": bool(predictor.spotter or predictor.episode_rule),
    }


def kind_of(classes: Sequence[str]) -> Kind:
    return "numbers" if not classes else "stages" if class_stages(classes) else "classes"


def predict(
    predictor: Predictor,
    name: PredictorName,
    recording: Recording,
    options: PredictOptions,
    of_files: Sequence[str] = (),
    **fields: Any,
) -> Analysis:
    """`of_files` are the warnings from opening the recordings. `fields` go to the `Analysis`."""
    (one_pass,) = passes_over(
        {name.name: predictor}, recording, with_report=True, **options._asdict()
    ).values()
    sliding: list[pd.DataFrame] = []
    if predictor.spotter:
        one_pass.observers.append(lambda batch: sliding.append(pd.DataFrame(batch.columns)))
    used: dict[str, Any] = {}
    one_pass.observers.append(lambda batch: used.update(decoder=batch.decoder))
    table = _joined([*one_pass.tables()])
    finding, stem = one_pass.finding, Path(recording.name).stem
    return Analysis(
        title=name.name,
        kind="words" if predictor.spotter else kind_of(predictor.classes),
        source=name.name,
        finding=finding.headline,
        explanation=f"{finding.explanation} {finding.losses}".strip(),
        recording=recording,
        events=_episodes(one_pass, predictor.classes),
        grounds=[*one_pass.grounds()],
        warnings=one_pass.warnings(of_files),
        windows=_joined(sliding) if sliding else table,
        classes=predictor.classes,
        targets=predictor.targets,
        predictor=predictor,
        calibrate=options.calibrate,
        decoder=used.get("decoder"),
        hypnogram=one_pass.night.predicted if one_pass.night else None,
        downloads={
            f"{stem}_report.html": Download(
                "Report", lambda: one_pass.page(name, [*of_files]).encode()
            ),
            f"{stem}_predictions.csv": Download("Table", lambda: csv_bytes(table)),
        },
        **fields,
    )


def _joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, ignore_index=True).infer_objects()


def _episodes(one_pass: PredictorPass, classes: Sequence[str]) -> pd.DataFrame:
    """Those in unfamiliar signal are listed too, since the finding asks for a look at them."""
    if one_pass.found is None:
        return no_events()
    table = episode_table(one_pass.found.episodes, classes, guess=True)
    table = table.rename(columns={"trial_type": "label", "probability": "score"})
    return table.assign(channel="")[EVENT_COLUMNS]


def no_events() -> pd.DataFrame:
    texts = ("label", "channel")
    return pd.DataFrame(
        {key: np.empty(0, object if key in texts else float) for key in EVENT_COLUMNS}
    )
