"""A predictor's model card: its purpose, its training data and its cross-validated scores.

Format: Model card
------------------
`cortiscope inspect PREDICTOR` shows the card, and with `--json` prints it for a program. It is the
claim of whoever trained the predictor, and says:

- What the predictor is for, who was recorded, and with what. These are the settings `purpose`,
  `population` and `amplifier` of `train`, in plain text.
- The people in each class, and the median length of each one's signal.
- The median age with its 10th and 90th percentile, and the count of each sex. These come from the
  manifest's `age`, and `sex` or `gender`, if five or more people have them.
- The rates, the reference and the equipment, from the files, BIDS sidecars, and the headers of EDF+
  and FIF. Text that looks like a path or a date is left out.
- Its scores on held-out data, and their `verdict`: `above chance`, `not above chance`,
  `below chance`, or `too few to tell` for a good score on too few people or too little data.
  `selection` says how a [sweep](../researchers/sweeps.md) chose it, and `confirmed` whether
  subjects that were set aside confirmed it.
- In `untested_classes`, any class that it learnt but was [never tested on](methods.md#folds).
- In `checks`, the outcome for the eyes, muscle, the heart, the mains and a bad channel: `flagged`,
  `clear`, `out of band` or `not made`. `check_limits` says why a check was not made. Older cards
  say that the checks are not recorded.
- Its confounds, or that none was found, or that none was tested.

From the card's fingerprints, `predict` and `stream --replay` recognise a recording that the
predictor was trained on, also if it was renamed, converted, resampled, cropped or given another
montage. Of a recording that is longer than an hour, 60 evenly spaced minutes are searched. Another
recording of the same person is not recognised.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

from annotated_types import Ge, MaxLen

from cortiscope.io.wording import listed
from cortiscope.predictor.artefact_checks import OUTCOMES, ArtefactChecks
from cortiscope.predictor.confound_check import ConfoundCheck
from cortiscope.predictor.electrode_cost import ElectrodeCost
from decoders.folds import NEW_SESSIONS, NEW_SUBJECTS, PROTOCOLS
from features.arrays import Array
from features.stored import Key, one_of, part, require

HELD_OUT = {
    "group": "groups of subjects",
    "subject": "subjects",
    "session": "sessions",
    "time": "blocks of time",
}
"""What a card's scores were measured on, by its `split_by`."""
ANY_CLASS_NAME = "any class"
"""In scores by event, it stands for all the classes that come as episodes, taken as one."""
INDISTINCT_STATES = (
    "These states are not clearly distinct, and may be arbitrary divisions of a continuum."
)


@part("card")
@dataclass(frozen=True)
class Card:
    purpose: Annotated[str, Key("purpose")]
    model: Annotated[str, Key("model")]
    simulated: Annotated[bool, Key("simulated")]
    windows: Annotated[dict[str, int], Key("windows")]
    """The training windows of each class or target."""
    amplitude: Annotated[float | None, Key("amplitude")]
    """The median SD of the training recordings, in µV."""
    scores: Annotated[dict[str, float | None], Key("scores")]
    """The cross-validated scores."""
    auc_interval: Annotated[list[float | None], Key("auc_interval")]
    baseline_auc: Annotated[float | None, Key("baseline_auc")]
    split_by: Annotated[str, Key("split_by"), one_of(HELD_OUT)]
    subjects: Annotated[list[str], Key("subjects")]
    """A running number for each subject; in predictors of cortiscope 0.1, their `name_hash`."""
    recordings: Annotated[list[str], Key("recordings")]
    """The digest of each recording's samples; in predictors of cortiscope 0.1, of its files."""
    fingerprint: Annotated[str, Key("fingerprint")]
    versions: Annotated[dict[str, str], Key("versions")]
    correlation_interval: Annotated[list[float | None], Key("correlation_interval")] = field(
        default_factory=list
    )
    baseline_correlation: Annotated[float | None, Key("baseline_correlation")] = None
    flags: Annotated[list[str], Key("flags")] = field(default_factory=list)
    """The artefacts that it may rely on, such as `muscle`."""
    scored_by: Annotated[str, Key("scored_by")] = "window"
    """`window`, or `subject`, `animal` or `row`, whose mean outputs the scores are then of."""
    adaptation: Annotated[str, Key("adaptation")] = ""
    """How it was adapted to one person. Its scores are then those of the predictor it came from."""
    discovered: Annotated[bool, Key("discovered")] = False
    """Whether its states were found without labels. Its scores are `stability` and `kappa`."""
    distinct: Annotated[bool, Key("distinct")] = True
    """False if discovered states are no more than cuts through a continuum."""
    selection: Annotated[str, Key("selection")] = ""
    """How a sweep chose it, and its confirmed score if any. Its `scores` are then optimistic."""
    confirmed: Annotated[bool, Key("confirmed")] = False
    """Whether it scored above chance on the subjects that its sweep set aside."""
    sample_hashes: Annotated[Array | None, Key("sample_hashes")] = field(
        default=None, compare=False, repr=False
    )
    """Hashes that recognise parts of its training recordings. See `cortiscope.studies.copies`."""
    verdict: Annotated[str, Key("verdict")] = ""
    """`above chance`, `not above chance`, `below chance`, or `too few to tell` for a good score on
    few people."""
    target_mean: Annotated[float | None, Key("target_mean")] = None
    """If it estimates a number for each person or row: the mean of those that it was trained on."""
    guess_mae: Annotated[float | None, Key("guess_mae")] = None
    """The mean absolute error of always guessing `target_mean`, to set beside `mae` in `scores`."""
    pretraining: Annotated[str, Key("pretraining")] = ""
    """What it started from, with `trainer.init_from`. Its `sample_hashes` then cover that too."""
    pretraining_recordings: Annotated[list[str], Key("pretraining_recordings")] = field(
        default_factory=list
    )
    """The digests of the recordings of all the runs that it descends from."""
    pretraining_channels: Annotated[list[list[str]], Key("pretraining_channels"), MaxLen(100)] = (
        field(default_factory=list)
    )
    """The inputs of those runs, on which their digests and hashes depend."""
    protocol: Annotated[str, Key("protocol"), one_of(PROTOCOLS)] = NEW_SUBJECTS
    """The `split.protocol` that gave its scores."""
    training_subjects: Annotated[int | None, Key("training_subjects")] = None
    """If its scores are of models that were trained on only so many of its subjects."""
    headline: Annotated[str, Key("headline")] = ""
    """The one of its `scores` that its report opened with."""
    positive: Annotated[str | None, Key("positive")] = None
    """The class to be found."""
    untested_classes: Annotated[list[str], Key("untested_classes")] = field(default_factory=list)
    """Those that it learnt, but that no held-out window had. Its scores leave them out."""
    unscored_subjects: Annotated[int, Key("unscored_subjects"), Ge(0)] = 0
    """How many of its `subjects` were never held out, as they alone had such a class."""
    confounds: Annotated[list[str] | None, Key("confounds")] = None
    """What else went with the label in its training data. None if that was never tested."""
    confound_verdicts: Annotated[dict[str, str], Key("confound_verdicts")] = field(
        default_factory=dict
    )
    confounds_not_excluded: Annotated[list[str], Key("confounds_not_excluded")] = field(
        default_factory=list
    )
    """What was uneven between the classes, in a study too small to tell that from chance."""
    checks: Annotated[dict[str, str] | None, Key("checks")] = None
    """The outcome of the check for each kind of artefact. None if they were not recorded."""
    check_limits: Annotated[dict[str, str], Key("check_limits")] = field(default_factory=dict)
    population: Annotated[str, Key("population")] = ""
    """Who was recorded, in the words of whoever trained it."""
    amplifier: Annotated[str, Key("amplifier")] = ""
    """What they were recorded with, likewise."""
    people: Annotated[dict[str, int], Key("people")] = field(default_factory=dict)
    """How many people have windows of each class."""
    seconds_per_person: Annotated[float | None, Key("seconds_per_person"), Ge(0)] = None
    """The median of the time that a person's training windows cover."""
    ages: Annotated[list[float], Key("ages")] = field(default_factory=list)
    """The 10th, 50th and 90th percentile of the people's ages."""
    age_unit: Annotated[str, Key("age_unit")] = ""
    sexes: Annotated[dict[str, int], Key("sexes")] = field(default_factory=dict)
    recorded_sfreqs: Annotated[list[float], Key("recorded_sfreqs")] = field(default_factory=list)
    recorded_references: Annotated[list[str], Key("recorded_references")] = field(
        default_factory=list
    )
    equipment: Annotated[list[str], Key("equipment")] = field(default_factory=list)
    """The amplifiers or programs that the files name."""

    where: Annotated[dict[str, list[str]], Key("where")] = field(default_factory=dict)
    """The states, and the values of other columns, to which `data.where` limited its training."""
    electrode_cost: Annotated[ElectrodeCost | None, Key("electrode_cost")] = None
    """None if it was not measured, or if no electrode can be repaired."""
    event_scores: Annotated[dict[str, dict[str, list[float | None]]], Key("event_scores")] = field(
        default_factory=dict
    )
    """For each class that comes as episodes: its counts, and its scores with their intervals."""

    @property
    def artefact_checks(self) -> ArtefactChecks:
        return ArtefactChecks(self.flags, self.checks, self.check_limits)

    @property
    def confound_check(self) -> ConfoundCheck:
        return ConfoundCheck(self.confounds, self.confound_verdicts, self.confounds_not_excluded)

    @property
    def held_out(self) -> str:
        """What its scores were measured on."""
        return "later sessions" if self.protocol == NEW_SESSIONS else HELD_OUT[self.split_by]

    @property
    def scores_personal_models(self) -> bool:
        """Whether its scores are of a model for each person, while it was trained on them all."""
        return self.protocol != NEW_SUBJECTS and len(self.subjects) > 1

    def check(self) -> None:
        intervals = {len(self.auc_interval), len(self.correlation_interval)}
        require("cortiscope" in self.versions and intervals <= {0, 2}, "card")
        require({*self.untested_classes} < {*self.windows} or not self.untested_classes, "card")
        require(not self.headline or self.headline in self.scores, "card")
        require(self.sample_hashes is None or self.sample_hashes.ndim == 1, "card")
        require({*(self.checks or {}).values()} <= {*OUTCOMES} and len(self.ages) in (0, 3), "card")
        for scores in self.event_scores.values():
            require(all(len(values) in (1, 3) for values in scores.values()), "card")
        if self.target_mean is not None:
            require(None not in (self.guess_mae, self.scores.get("mae")), "card")


def default_purpose(names: Sequence[str], continuous: bool = False) -> str:
    """Return the purpose of a predictor that is given none."""
    return f"{'Estimate' if continuous else 'Tell these states apart'}: {listed(names)}."


def subject_numbers(subjects: int) -> list[str]:
    return [str(number + 1) for number in range(subjects)]


def name_hash(subject: str) -> str:
    """Only for reading older predictors: a name can be guessed from it, so none is written."""
    return hashlib.sha256(subject.casefold().encode()).hexdigest()[:16]
