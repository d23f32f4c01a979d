"""A recording's predictions in a sentence."""

import pandas as pd

from cortiscope.predictor.predictor import Predictor
from cortiscope.wording import counted, listed


def summary(table: pd.DataFrame, predictor: Predictor) -> str:
    said = table.filter(regex="^prediction").dropna()
    if predictor.spotter:
        text = f"Found {counted(len(said), 'word')}"
        text += f": {listed(said['prediction'], 12)}." if len(said) else "."
        poor = table.loc[table["prediction"].isna(), "duration"].sum()
        return text + f" For {poor:.0f} s, the signal was too poor to tell." * bool(poor)
    if said.empty:
        return f"None of the {counted(len(table), 'window')} was fit for a prediction."
    if predictor.targets:
        parts = [
            f"{name} is estimated at {own.min():.3g} to {own.max():.3g} {unit}".strip()
            for name, unit, own in zip(
                predictor.targets, predictor.target_units, said.to_numpy().T, strict=True
            )
        ]
    else:
        shares = said["prediction"].value_counts(normalize=True)
        ranked = shares.reindex(predictor.classes, fill_value=0.0).sort_values(
            ascending=False, kind="stable"
        )
        parts = [f"{share:.0%} look like {name}" for name, share in ranked.items()]
    text = (
        f"{'In' if predictor.targets else 'Of'} {counted(len(said), 'window')}, {listed(parts, 8)}."
    )
    if predictor.card.scored_by != "window":
        means = table[[f"p_{name}" for name in predictor.classes]].mean().to_numpy()
        text = (
            f"This {predictor.card.scored_by} looks like {predictor.classes[means.argmax()]}, with "
            f"a mean probability of {means.max():.2f}. {text}"
        )
    if unfit := len(table) - len(said):
        text += f" Another {unfit:,} had poor signal and no prediction."
    return text
