"""What was repaired in a study's windows: on which electrodes, why, and in whom.

Method: Repair in training
--------------------------
`train` and `evaluate` repair too, so one person's dead, bad or absent electrode costs neither a
channel nor their windows.

- **A channel is dropped**, with a warning, if over a quarter of any class's subjects lack it
  throughout a recording, unless that is just one subject. A model can tell an estimate from a
  recording, and could learn the class from that. With fewer than three subjects, recordings are
  counted. It is also dropped if some recording has too little left to repair it, and always for
  intracranial contacts or `data.sources`. One that is absent or bad, and is named in
  `data.channels`, is refused instead. A recording in which most are dead just loses its windows.
- **Which windows are scored** follows from the electrodes' positions, and so is the same for every
  model and fold. `evaluate` goes by its predictor.
- **Held-out windows** are repaired by covariances of their fold's intact training windows. The
  training windows of EEG, and those of `cortiscope.windows`, are repaired by splines.
- **Repaired windows** count as `faulty signal` in the search for confounds. The groups' measures
  skip an estimated channel.

`predictions.csv` has each window's `quality`. `repaired` in `metrics.json`, the report and `inspect
STUDY` list the electrodes, their faults and the subjects.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from cortiscope.io.channels import display_name, modern_name
from cortiscope.io.wording import counted, listed
from cortiscope.studies.reconstruction import (
    ABSENT,
    MARKED,
    NO_FAULTS,
    OTHER_REFERENCE,
    PAIRS,
    assumed_repair,
)
from decoders.preprocessing import Pipeline
from decoders.repair import Loss, Repair
from decoders.windows import SlidingWindows
from features.arrays import Array
from features.errors import warn

_CAUSES = {MARKED: "marked bad", "missing": "missing samples", "excursion": "huge excursions"}
_WHOLE_MONTAGE = {PAIRS: "Recorded as pairs", OTHER_REFERENCE: "Recorded against another reference"}
_NOTABLE_SHARE = 0.1

RepairChoice = Repair | Literal["assumed"] | None
"""What judges which faults can be repaired: a predictor's repair, or in training the one that is
`assumed` from the electrodes' places, so that the windows are the same for every model and fold."""


def chosen_repair(choice: RepairChoice, pipeline: Pipeline) -> Repair | None:
    return assumed_repair(pipeline) if isinstance(choice, str) else choice


class ElectrodeRepairs(NamedTuple):
    name: str
    """Or what was unlike in the whole montage, such as `Recorded as pairs`."""
    windows: int
    causes: list[str]
    subjects: list[str]
    """Those with the most such windows come first, as do the commonest `causes`."""

    @property
    def cause(self) -> str:
        """Empty if the name says it all."""
        return ", ".join(
            _CAUSES.get(cause, cause) for cause in self.causes if cause not in _WHOLE_MONTAGE
        )

    def __str__(self) -> str:
        return f"{self.name} ({self.cause})" if self.cause else self.name.lower()


@dataclass(frozen=True)
class StudyRepairs:
    windows: int
    total: int
    """The usable windows, repaired or not."""
    electrodes: list[ElectrodeRepairs]
    """The most often repaired comes first."""

    @classmethod
    def of(cls, losses: Iterable[Loss | None] | None, subjects: Sequence[str]) -> Self:
        """Both are for each usable window."""
        counts = Counter(zip(() if losses is None else losses, subjects, strict=False))
        spellings: dict[str, str] = {}
        causes: dict[str, Counter[str]] = defaultdict(Counter)
        people: dict[str, Counter[str]] = defaultdict(Counter)
        for (loss, subject), count in counts.items():
            for electrode, cause in loss.causes if loss else ():
                if cause in NO_FAULTS:
                    continue
                name = _WHOLE_MONTAGE.get(cause) or display_name(electrode)
                name = spellings.setdefault(modern_name(name), name)
                causes[name][cause] += count
                people[name][subject] += count
        electrodes = [
            ElectrodeRepairs(
                name, causes[name].total(), _ranked(causes[name]), _ranked(people[name])
            )
            for name in causes
        ]
        repaired = sum(count for (loss, _), count in counts.items() if loss)
        return cls(repaired, len(subjects), sorted(electrodes, key=lambda each: -each.windows))

    def __str__(self) -> str:
        if not self.windows:
            return ""
        places = [f"{each} in {listed(each.subjects, 2)}" for each in self.electrodes[:4]]
        if further := len(self.electrodes) - len(places):
            places.append(f"and {counted(further, 'other electrode')}")
        share = f"{self.windows:,} of {counted(self.total, 'window')}"
        return f"{share} are repaired: {'; '.join(places)}."

    def metrics(self) -> dict[str, Any]:
        electrodes = {
            name: {"windows": windows, "causes": causes, "subjects": subjects}
            for name, windows, causes, subjects in self.electrodes
        }
        share = self.windows / max(self.total, 1)
        return {"windows": self.windows, "share": share, "electrodes": electrodes}

    def warn(self) -> None:
        absent = any(ABSENT in electrode.causes for electrode in self.electrodes)
        remedy = " If an absent one has another name there, use data.rename={OLD:NEW}."
        notable = absent or self.windows > _NOTABLE_SHARE * self.total
        if self.windows:
            warn(f"{self}{remedy if absent else ''}", gravity="caution" if notable else "minor")


def estimated_inputs(windows: SlidingWindows, pipeline: Pipeline) -> Array:
    """Mark the (windows, inputs) that rest on a lost electrode, other than through the average."""
    if (losses := windows.losses) is None:
        return np.zeros(windows.shape[:2], dtype=bool)
    named = [] if pipeline.reference == pipeline.referenced else pipeline.reference
    ends = [
        {modern_name(name), *modern_name(name).split("-")}
        | {modern_name(other) for other in named if name in pipeline.referenced}
        for name in pipeline.inputs
    ]
    rows = {}
    for loss in set(losses):
        causes = loss.causes if loss else ()
        lost = {
            modern_name(name)
            for name, cause in causes
            if cause not in (*_WHOLE_MONTAGE, *NO_FAULTS)
        }
        rows[loss] = [bool(lost & electrodes) for electrodes in ends]
    return np.array([rows[loss] for loss in losses], dtype=bool).reshape(-1, len(ends))


def _ranked(counts: Counter[str]) -> list[str]:
    return [name for name, _ in counts.most_common()]
