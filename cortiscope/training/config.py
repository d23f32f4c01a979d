"""Typed configs. The keys are explained in conf/."""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING

from cortiscope.predictor.migrations import with_current_targets
from decoders.folds import NEW_SESSIONS, NEW_SUBJECTS, PROTOCOLS
from decoders.training import Schedule
from features.errors import InputError, check_choice
from features.inputs import check_at_least

_ARTEFACTS = ("eyes", "heart", "muscle")
_MAX_STATES = 16
_MAX_REPEATS = 100
_MAX_DWELL_SECONDS = 86400
_NO_POSITIVE = "Words and discovered states have no positive class. Leave positive out."


@dataclass
class Tracking:
    enabled: bool = True
    uri: str = ""
    experiment: str = "cortiscope"
    subject_data: bool = False


@dataclass
class Folds:
    folds: int | None = None
    group: str | None = None
    set_aside: Any = None
    protocol: str = NEW_SUBJECTS
    seed: int | None = None
    repeats: int = 1
    training_subjects: int | None = None
    session_order: list[str] | None = None

    def __post_init__(self) -> None:
        self._check_protocol()
        if self.folds is not None and self.folds < (1 if self.protocol == NEW_SESSIONS else 2):
            raise InputError(f"split.folds must be 2 or more, not {self.folds}.")
        if self.seed is not None and not 0 <= self.seed < 2**32:
            raise InputError(f"split.seed must lie between 0 and {2**32 - 1}, not {self.seed}.")
        if not 1 <= self.repeats <= _MAX_REPEATS:
            raise InputError(
                f"split.repeats must lie between 1 and {_MAX_REPEATS}, not {self.repeats}."
            )
        if self.training_subjects is not None:
            check_at_least("split.training_subjects", self.training_subjects, 1)
        names = [self.set_aside] if isinstance(self.set_aside, str) else self.set_aside
        if isinstance(names, list) and all(type(name) in (str, int) for name in names):
            self.set_aside = [str(name) for name in names]
        elif self.set_aside is not None and not _is_amount(self.set_aside):
            raise InputError(
                "split.set_aside must be a number of subjects, a share below 1, or names such as "
                f"[S01,S02], not {self.set_aside}."
            )

    def _check_protocol(self) -> None:
        check_choice("split.protocol", self.protocol, PROTOCOLS)
        if self.session_order is not None and self.protocol != NEW_SESSIONS:
            raise InputError(
                f"split.session_order has no effect without split.protocol={NEW_SESSIONS}. "
                "Add that."
            )
        for key in ("training_subjects", "set_aside"):
            if getattr(self, key) and self.protocol != NEW_SUBJECTS:
                raise InputError(
                    f"split.{key} asks about new people, but with split.protocol={self.protocol} "
                    "each model is trained and tested on one person. Leave one of the two out."
                )


def _is_amount(value: Any) -> bool:
    return (type(value) is int and value >= 0) or (type(value) is float and 0 <= value < 1)


@dataclass
class Words:
    lead: float | None = None
    threshold: float = 0.4
    smoothing: float = 0.15
    silence: str = "silence"

    def __post_init__(self) -> None:
        if not (0 < self.threshold < 1 and 0 <= self.smoothing <= 5 and self.silence.strip()):
            raise InputError(
                "words.threshold must lie between 0 and 1, words.smoothing between 0 and 5 s, and "
                "words.silence must be a name."
            )


@dataclass
class States:
    count: int | None = None
    most: int = 8
    dynamics: str = "hmm"

    def __post_init__(self) -> None:
        check_choice("states.dynamics", self.dynamics, ("hmm", "markov"))
        for key, value in (("count", self.count), ("most", self.most)):
            if value is not None and not 2 <= value <= _MAX_STATES:
                raise InputError(f"states.{key} must lie between 2 and {_MAX_STATES}, not {value}.")


@dataclass
class OtherStudy:
    """The study that a model is scored on, in place of its training study's folds."""

    data: Any = MISSING
    same_names: str = "same"
    """Whether a subject who has the same name in both studies is the `same` or `different`."""

    def __post_init__(self) -> None:
        check_choice("test.same_names", self.same_names, ("same", "different"))

    def with_target_of(self, trained_on: dict[str, Any]) -> dict[str, Any]:
        """Return `data`, which has the training study's target unless it names another."""
        keys = [key for key in ("continuous", "target") if key in self.data and key in trained_on]
        return {**self.data, **{key: self.data[key] or trained_on[key] for key in keys}}


@dataclass
class RunConfig:
    data: Any = MISSING
    tracking: Tracking = field(default_factory=Tracking)
    seed: int = 0
    out: str = MISSING
    overwrite: bool = False
    from_sweep: bool = False
    positive: str | None = None
    episodes: bool | None = None

    def __post_init__(self) -> None:
        self.data = with_current_targets(self.data)
        if not 0 <= self.seed < 2**32:
            raise InputError(f"seed must lie between 0 and {2**32 - 1}, not {self.seed}.")


@dataclass
class TrainConfig(RunConfig):
    model: Any = MISSING
    split: Folds = field(default_factory=Folds)
    purpose: str = ""
    population: str = ""
    amplifier: str = ""
    calibration: str = "none"
    clean: Any = None
    permutations: int = 0
    trainer: Schedule = field(default_factory=Schedule)
    shuffles: int = 3
    score_by: str = "window"
    covariates: list[str] | None = None
    adjust: Any = None
    interaction: str | None = None
    bands: Any = None
    coherence: Any = None
    by_channel: bool | None = None
    words: Words | None = None
    states: States | None = None
    smoothing: str | None = None
    dwell: float | None = None
    refit: bool | None = None
    test: OtherStudy | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.model = with_current_targets(self.model)
        check_choice("calibration", self.calibration, ("none", "subject"))
        check_choice("score_by", self.score_by, ("window", "subject", "animal"))
        if self.words and self.score_by != "window":
            raise InputError("Words are scored one by one. Leave score_by out.")
        check_at_least("permutations", self.permutations, 0)
        check_at_least("shuffles", self.shuffles, 0)
        self._check_clean()
        self._check_smoothing()
        self._check_comparison()
        if self.states and (self.words or self.permutations or self.score_by != "window"):
            raise InputError(
                "States are discovered without labels. Leave words, permutations and score_by out."
            )
        if self.positive is not None and (self.states or self.words):
            raise InputError(_NO_POSITIVE)
        if self.episodes and (self.states or self.words):
            raise InputError(
                "Words and discovered states are not scored as episodes. Leave episodes out."
            )
        if self.states and (self.split.protocol != NEW_SUBJECTS or self.split.repeats > 1):
            raise InputError(
                "States are discovered once, for all the people together. Leave split.protocol and "
                "split.repeats out, or choose one person with data.subjects."
            )
        split = self.split
        if self.test and (self.states or split.protocol != NEW_SUBJECTS or split.training_subjects):
            raise InputError(
                "A model that is tested on another study is trained on all the labels of this one. "
                "Leave out experiment=discover, split.protocol and split.training_subjects."
            )

    @property
    def split_seed(self) -> int:
        """The seed that deals the folds."""
        return self.seed if self.split.seed is None else self.split.seed

    @property
    def smoothed(self) -> bool:
        return self.smoothing == "markov"

    def _check_clean(self) -> None:
        names = self.clean if isinstance(self.clean, list) else [self.clean]
        names = [str(name).lower() for name in names if name not in (None, False, "none")]
        for name in names:
            check_choice("Each of clean", name, _ARTEFACTS)
        self.clean = [name for name in _ARTEFACTS if name in names] or None

    def _check_comparison(self) -> None:
        if self.adjust is not None:
            names = self.adjust if isinstance(self.adjust, list) else [self.adjust]
            if not all(type(name) in (str, int) for name in names):
                raise InputError(f"adjust must name columns, as in [sex,age], not {self.adjust}.")
            self.adjust = [str(name) for name in names]
        if not isinstance(self.bands, dict | None):
            raise InputError(f"bands must be such as {{theta:[5,10]}}, and not {self.bands}.")

    def _check_smoothing(self) -> None:
        check_choice("smoothing", self.smoothing or "none", ("none", "markov"))
        if self.smoothed and self.words:
            raise InputError("Words have their own words.smoothing. Leave smoothing out.")
        if self.dwell is not None and not self.smoothed:
            raise InputError("dwell has no effect without smoothing=markov. Add that.")
        if self.dwell is not None and not 0 < self.dwell <= _MAX_DWELL_SECONDS:
            raise InputError(
                f"dwell must lie between 0 and {_MAX_DWELL_SECONDS} s, not {self.dwell}."
            )


@dataclass
class EvaluateConfig(RunConfig):
    predictor: str = MISSING
    subjects: list[str] | None = None
    covariates: list[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subjects == []:
            raise InputError("subjects is empty. Name some, as in [S01,S02], or leave it out.")

    def refuse_settings_of_labels(self) -> None:
        """For an evaluation of words or of discovered states."""
        if self.positive is not None:
            raise InputError(_NO_POSITIVE)
        if self.covariates is not None:
            raise InputError(
                "covariates has no effect on words or discovered states. Leave it out."
            )
