"""What losing electrodes costs a predictor, as its card states it."""

from dataclasses import dataclass, field
from typing import Annotated, Any

from annotated_types import Ge, Interval, MaxLen, MinLen

from cortiscope.io.wording import SCORE_NAMES, counted, joined, named_score, printable, score
from features.stored import Key, one_of, part

TYPICAL, WORST, TWO, PAIRS = "typical", "worst", "two", "pairs"
_DESCRIPTIONS = {
    TYPICAL: "without a typical electrode ({})",
    WORST: "without the one that matters most ({})",
    TWO: "without the two that matter most ({})",
    PAIRS: "from the double banana montage",
}


@part("measured_loss")
@dataclass(frozen=True)
class MeasuredLoss:
    """How the held-out windows scored when all of them lacked the same, and were repaired."""

    kind: Annotated[str, Key("kind"), one_of(_DESCRIPTIONS)]
    electrodes: Annotated[list[str], Key("electrodes"), MaxLen(2)]
    score: Annotated[float, Key("score")]
    changed: Annotated[Annotated[float, Interval(ge=0, le=1)] | None, Key("changed")] = None
    """For classes, the share of windows that got another. An AUC would hide a shift of them all."""

    @property
    def description(self) -> str:
        return _DESCRIPTIONS[self.kind].format(printable(" and ".join(self.electrodes)))


@part("electrode_cost")
@dataclass(frozen=True)
class ElectrodeCost:
    key: Annotated[str, Key("key"), one_of(SCORE_NAMES)]
    """Which score it is, such as `auc`."""
    scored_by: Annotated[str, Key("scored_by")]
    windows: Annotated[int, Key("windows"), Ge(1)]
    """The size of the sample of held-out windows."""
    intact: Annotated[float, Key("intact")]
    """The score of that sample with nothing lost."""
    losses: Annotated[list[MeasuredLoss], Key("losses"), MinLen(1), MaxLen(16)]
    essential: Annotated[list[str], Key("essential"), MaxLen(8192)] = field(default_factory=list)
    """The electrodes that cannot be repaired, and are therefore not among the `losses`."""

    def __str__(self) -> str:
        intact = named_score(self.key, score(self.intact), printable(self.scored_by))
        scores = "; ".join(f"{score(loss.score)} {loss.description}" for loss in self.losses)
        text = (
            f"On a sample of {counted(self.windows, 'held-out window')}: {intact} with every "
            f"electrode; {scores}."
        )
        if changes := [loss.changed for loss in self.losses if loss.changed is not None]:
            text += f" Up to {max(changes):.0%} of the windows got another answer."
        if self.essential:
            text += (
                f" Without {printable(joined(self.essential, 'or', 8))}, it gives no prediction."
            )
        return text

    def metrics(self) -> dict[str, Any]:
        losses = {
            loss.kind: {
                "electrodes": loss.electrodes,
                self.key: loss.score,
                "changed": loss.changed,
            }
            for loss in self.losses
        }
        return {
            "windows": self.windows,
            self.key: self.intact,
            **losses,
            "essential": self.essential,
        }
