"""What temporal smoothing did to a classifier's scores."""

from typing import Any

from cortiscope.io.wording import counted, score, score_heading
from cortiscope.reports.parts.page import Section


def smoothing_section(metrics: dict[str, Any]) -> list[Section]:
    """Return nothing for a run without smoothing."""
    if not (own := metrics.get("smoothing")):
        return []
    text = (
        "A Markov chain carries each window's probabilities on to the next. It is scored as the "
        "predictor runs: forwards through each recording, through unlabelled stretches too, and "
        "never told where a label changes. The baseline is smoothed alike. The recordings hold "
        f"{counted(own['changes'], 'change')} of label."
    )
    rows = [
        [score_heading(key), score(metrics[key]), score(plain)]
        for key, plain in own["unsmoothed"].items()
    ]
    header = ["Score", "Smoothed", "Each window alone"]
    return [Section("What does smoothing add?", text, header=header, rows=rows)]
