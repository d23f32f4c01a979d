"""What training and evaluation give."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cortiscope.reports.parts.page import Section


@dataclass(frozen=True, eq=False)
class Outcome:
    metrics: dict[str, Any]
    predictions: pd.DataFrame
    sections: list[Section]
    """The report's evidence."""
    files: dict[str, bytes] = field(default_factory=dict)
