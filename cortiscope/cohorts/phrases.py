"""What the findings about cohorts have in common."""

import pandas as pd

from cortiscope.cohorts.roster import UNLABELLED
from cortiscope.io.wording import p_text
from decoders.statistics.cohorts.departure import LEVEL

__all__ = ["LEVEL", "TRAINED_ON", "in_label", "p_is", "p_text", "tidied"]

TRAINED_ON = "the predictor was trained on these recordings, and may only repeat their labels"


def in_label(label: str) -> str:
    return "" if label == UNLABELLED else f" in {label}"


def p_is(p: float) -> str:
    return f"p {'= ' * bool(p >= 0.001)}{p_text(p)}"


def tidied(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the parts of a table, and keep six significant digits."""
    table = pd.concat(tables, ignore_index=True)
    numbers = table.select_dtypes(float).columns
    return table.assign(**table[numbers].map(lambda value: float(f"{value:.6g}")))
