"""A recording's predictions in a sentence."""

from collections.abc import Sequence

import pandas as pd

from cortiscope.wording import counted, listed


def summary(table: pd.DataFrame, classes: Sequence[str]) -> str:
    said = table["prediction"].dropna()
    if said.empty:
        return f"None of the {counted(len(table), 'window')} was fit for a prediction."
    shares = said.value_counts(normalize=True).reindex(classes, fill_value=0.0)
    ranked = shares.sort_values(ascending=False, kind="stable")
    text = f"Of {counted(len(said), 'window')}, "
    text += listed((f"{share:.0%} look like {name}" for name, share in ranked.items()), 8) + "."
    if unfit := len(table) - len(said):
        text += f" Another {unfit:,} had poor signal and no prediction."
    return text
