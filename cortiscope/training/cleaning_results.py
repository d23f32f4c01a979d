"""What a run's cleaning removed, and whether the score survived it.

Format: Results of cleaning
---------------------------
A run with `clean` cross-validates once more without it, unless `refit=false`. In `metrics.json`,
`cleaning.without` has that score, and `cleaning.variance_removed` each step's share by class.
`cleaning.outcome` says how much of the score's lead over chance is left after cleaning:

- `survived`: Three quarters or more.
- `weakened`: Over a third, and the score may still be above chance.
- `lost`: Less than that.
- `no score`: Neither score is clear of chance.

For each step, the report draws a typical and a strong window before and after, with a map and a
spectrum.
"""

from typing import Any, NamedTuple

from cortiscope.io.layouts import ChannelLayout
from decoders.explain.cleaning import Removed

SURVIVED, WEAKENED, LOST, NO_SCORE = "survived", "weakened", "lost", "no score"
RETEST_FOLDER = "unflagged"
"""Within a flagged run's folder, the run that leaves out the flagged bands or channels."""


class Survival(NamedTuple):
    """The held-out scores of the same model on the same folds."""

    key: str
    scored_by: str
    uncleaned: float
    cleaned: float
    outcome: str


class Cleaning(NamedTuple):
    removed: list[Removed]
    """By each step of the exported predictor."""
    classes: tuple[str, ...]
    layout: ChannelLayout
    survival: Survival | None
    """Discovered states have no score that could survive."""

    def metrics(self) -> dict[str, Any]:
        metrics: dict[str, Any] = {
            "variance_removed": {
                each.step.artefact: {
                    self.classes[label]: float(each.shares[each.labels == label].mean())
                    for label in sorted({*each.labels.tolist()})
                }
                for each in self.removed
            }
        }
        if survival := self.survival:
            metrics |= {"without": {survival.key: survival.uncleaned}, "outcome": survival.outcome}
        return {"cleaning": metrics}
