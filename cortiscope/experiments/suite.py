"""A suite as a sweep over models and studies."""

import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from cortiscope.experiments.composition import MAX_JOBS, Composer, override_key
from cortiscope.experiments.overrides import to_overrides
from cortiscope.experiments.suite_file import Suite, refuse_keys
from cortiscope.experiments.sweep_folder import Failure
from cortiscope.experiments.sweepers import ComposedJob, RunBatch, SearchSpace, Sweeper
from cortiscope.io.progress import say
from cortiscope.io.yaml_files import escaped
from cortiscope.training.building import build
from cortiscope.training.config import OtherStudy, TrainConfig
from cortiscope.training.entries import MODEL, SEEDS, STUDY, TRAINING_SUBJECTS
from cortiscope.training.training import task_of
from decoders.chain import Model
from features.errors import InputError, errors_about

_MAX_NAME_LENGTH = 40
_OF_THE_FOLDS = r"split\.(?!group$)"


class SuiteSweeper(Sweeper):
    """A job's values are its study's name, its model's, and any seed or number of people.

    Settings are laid over one another in this order: the suite's, the study's, the model's, and the
    command line's.
    """

    kind = "suite"

    def __init__(self, suite: Suite, words: Sequence[str], config_dir: Path | None) -> None:
        composer = Composer("train", config_dir=config_dir or suite.config_dir)
        self._suite, self._words = suite, words
        shared = [*suite.settings, *words]
        super().__init__(to_overrides(composer, shared, multirun=True)[0])
        if chosen := {"model", "data.path"} & set(map(override_key, words)):
            raise InputError(
                f"{min(chosen)} must be set in the suite's file. Leave it out of the command."
            )
        self.modules = str(suite.path.absolute().parent)
        if self.modules not in sys.path:
            sys.path.append(self.modules)  # Last, so that it hides nothing.
        self._spaces: dict[tuple[str, str], SearchSpace] = {}
        self._jobs: list[list[str]] = []
        for study, of_study in suite.studies.items():
            for model, of_model in suite.models.items():
                if of_model.studies is None or study in of_model.studies:
                    with errors_about(f"{suite.path}, {model} on {study}"):
                        self._add(study, model, [*of_study.settings, *of_model.settings])
        self._known = set(map(frozenset, self._jobs))
        self.size, self.swept_keys = len(self._known), sorted([MODEL, STUDY])
        self.command = [
            f"{line} ({model} on {study})"
            for (study, model), space in self._spaces.items()
            for line in space.command
        ]

    def first_overrides(self) -> list[str]:
        """Those of the first job, which name the suite's folder and its launcher too."""
        return self._overrides(self._jobs[0])

    def run(self, run_batch: RunBatch) -> None:
        run_batch(self._jobs)

    def config(self, values: Sequence[str]) -> DictConfig:
        config = self.composer.config(self._overrides(values))
        study = self._suite.studies[_names(values)[0]]
        if study.test:
            words = [*self._suite.settings, *study.test, *self._words]
            of_data = [
                word for word in words if re.match(r"(data|experiment)\b", override_key(word))
            ]
            tested = self.composer.config(to_overrides(self.composer, of_data)[1])
            tested.out = "unused"
            data = escaped(self.composer.settings(tested).data)
            config.test = OtherStudy(data, study.same_names)
        return config

    def includes(self, values: Sequence[str]) -> bool:
        return frozenset(values) in self._known

    def folder_name(self, job: ComposedJob, number: int) -> str:
        parts = [*_names(job.values), *(value.rpartition(".")[2] for value in job.values[2:])]
        plain = (re.sub(r"\W+", "_", part.lower()).strip("_")[:_MAX_NAME_LENGTH] for part in parts)
        return "-".join(filter(None, plain)).encode()[:200].decode(errors="ignore") or str(number)

    def check(self, jobs: Sequence[ComposedJob]) -> None:
        """Refuse a mistaken setting, and a study that no model can use, before anything trains."""
        by_study: dict[str, list[ComposedJob]] = {}
        for job in jobs:
            study, model = _names(job.values)
            if isinstance(job.settings, Failure):
                raise InputError(f"{self._suite.path}, {model} on {study}: {job.settings.cause}")
            by_study.setdefault(study, []).append(job)
        for study, members in by_study.items():
            if not any(job.finished for job in members):
                say(f"Checking the study {study}.")
                with errors_about(f"{self._suite.path}, the study {study}"):
                    _check_study([job.settings for job in members])

    def _add(self, study: str, model: str, settings: list[str]) -> None:
        words = [*self._suite.settings, *settings, *self._words]
        refuse_keys(words, ["split.set_aside"], "A suite", "A suite picks no winner to confirm.")
        if self._suite.studies[study].test:  # The other study takes the place of the folds.
            words = [word for word in words if not re.match(_OF_THE_FOLDS, override_key(word))]
        space = SearchSpace(self.composer, to_overrides(self.composer, words, multirun=True)[1])
        if others := set(space.swept_keys) - {*SEEDS, TRAINING_SUBJECTS}:
            raise InputError(
                f"{min(others)} has several values. Make each a model or a study, or write a list "
                f"as [a,b]. A suite sweeps only {', '.join(SEEDS)} and {TRAINING_SUBJECTS}."
            )
        self._spaces[study, model] = space
        self._jobs += [[f"{STUDY}={study}", f"{MODEL}={model}", *values] for values in space.grid()]
        if len(self._jobs) > MAX_JOBS:
            raise InputError(f"The suite has more jobs than the limit of {MAX_JOBS:,}. Split it.")

    def _overrides(self, values: Sequence[str]) -> list[str]:
        return self._spaces[_names(values)].overrides_of_job(values[2:])


def _names(values: Sequence[str]) -> tuple[str, str]:
    """Return a job's study and model."""
    return values[0].partition("=")[2], values[1].partition("=")[2]


def _check_study(jobs: Sequence[object]) -> None:
    """Cut the windows and deal the folds, for one model after another until one succeeds.

    The preprocessed signal stays in the cache for the job, which also repeats any warning.
    """
    refusal = None
    for settings in jobs:
        assert isinstance(settings, TrainConfig)
        data = build(settings.data)
        try:
            model = build(settings.model)
        except Exception:  # A user's model may fail in any way, and its job will say how.
            continue
        try:
            if isinstance(model, Model):
                with warnings.catch_warnings(action="ignore"):
                    task_of(settings, model, data)
                return
        except InputError as error:
            refusal = refusal or error
    if refusal:
        raise refusal
