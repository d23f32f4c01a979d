"""What a predictor says of itself."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

from cortiscope.io.wording import listed
from features.arrays import Array

HELD_OUT = {
    "group": "groups of subjects",
    "subject": "subjects",
    "session": "sessions",
    "time": "blocks of time",
}
"""What a card's scores were measured on, by its `split_by`."""


@dataclass(frozen=True)
class Card:
    purpose: str
    model: str
    simulated: bool
    windows: dict[str, int]
    """The training windows of each class or target."""
    amplitude: float | None
    """The median SD of the training recordings, in µV."""
    scores: dict[str, float | None]
    """Out of fold."""
    auc_interval: list[float | None]
    baseline_auc: float | None
    split_by: str
    subjects: list[str]
    """A running number for each; in predictors of cortiscope 0.1, their `name_hash`."""
    recordings: list[str]
    """The digest of each one's samples; in predictors of cortiscope 0.1, of its files."""
    fingerprint: str
    versions: dict[str, str]
    correlation_interval: list[float | None] = field(default_factory=list)
    baseline_correlation: float | None = None
    flags: list[str] = field(default_factory=list)
    """What the review of its training doubted, such as `muscle`."""
    scored_by: str = "window"
    """Or `subject` or `animal`, whose mean probabilities the scores are then of."""
    adaptation: str = ""
    """How it was adapted to one person. Its scores are then those of the predictor it came from."""
    discovered: bool = False
    """Whether its states were found without labels. Its scores are `stability` and `kappa`."""
    distinct: bool = True
    """False if discovered states are no more than cuts through a continuum."""
    selection: str = ""
    """How a sweep chose it, and its confirmed score if any. Its `scores` are then optimistic."""
    confirmed: bool = False
    """Whether it scored above chance on the subjects that its sweep set aside."""
    sample_hashes: Array | None = field(default=None, compare=False, repr=False)
    """By which parts of its training recordings are known again, in any format."""
    verdict: str = ""
    """`above chance`, `not above chance`, or `too few to tell` for a good score on few people."""


def task_of(names: Sequence[str], continuous: bool = False) -> str:
    """Return the purpose of a predictor that is given none."""
    return f"{'Estimate' if continuous else 'Tell these states apart'}: {listed(names)}."


def numbered(subjects: int) -> list[str]:
    return [str(number + 1) for number in range(subjects)]


def name_hash(subject: str) -> str:
    """Only for reading older predictors: a name can be guessed from it, so none is written."""
    return hashlib.sha256(subject.casefold().encode()).hexdigest()[:16]
