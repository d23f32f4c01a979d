"""An evaluation run, whatever its task: score a finished predictor on new recordings.

Method: Evaluating a predictor
------------------------------
`cortiscope evaluate` scores a predictor, and the baseline that was trained beside it, with the
windows and filters of its training. It writes the metrics, predictions and report of a
[run](formats.md#run-folder). Calibration data comes from the manifest.

The study is [checked as for training](#one-person-under-two-names), and only new people are scored.
The others are listed under `seen_in_training`, and are known in two ways:

- **By their samples**, in any format and also cropped, from fingerprints in the predictor. It keeps
  up to 131,072 hashes, so the more hours it was trained on, the longer a crop must be.
- **By their names**, in any spelling, from the `metrics.json` beside the predictor. Away from its
  run's folder, the report says that people could not be checked by name.

If nobody is new, the known people's new recordings are scored, and the report says that this tells
nothing of new people. A study of nothing but the training recordings is refused. Relatives of the
training subjects are not known as such.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cortiscope.io.wording import conditions, joined
from cortiscope.predictor.lookup import predictor_file
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.recognition import training_names
from cortiscope.predictor.suitability import Novelty, refuse_wrong_units, study_faults, unseen_rows
from cortiscope.studies import checks
from cortiscope.studies.copies import copied_signal
from cortiscope.studies.data import Data, ManifestData
from cortiscope.studies.selection import MissingStateError, is_within
from cortiscope.studies.splitting import only_subjects
from cortiscope.studies.study import STATE, Study
from cortiscope.training import effects
from cortiscope.training.classes import evaluate_classes
from cortiscope.training.config import EvaluateConfig
from cortiscope.training.episode_results import EpisodeResults
from cortiscope.training.episodes import evaluated_episodes
from cortiscope.training.labels import evaluate_targets
from cortiscope.training.numbers import evaluate_numbers
from cortiscope.training.person_verdicts import evaluated_verdicts
from cortiscope.training.results import RunResult, TaskResult
from cortiscope.training.states import evaluate_states
from cortiscope.training.unfamiliar import unfamiliar_windows
from cortiscope.training.word_study import without_pauses, word_faults
from cortiscope.training.words import evaluate_words
from features.errors import InputError, warn

_Evaluate = Callable[[Predictor, Study, EvaluateConfig], TaskResult]


class Evaluation(NamedTuple):
    scored: TaskResult
    novelty: Novelty
    episodes: EpisodeResults | None


def evaluate(config: EvaluateConfig, predictor: Predictor, data: Data) -> RunResult:
    file = predictor_file(config.predictor, config.tracking.uri)
    names = training_names(file, predictor.card.fingerprint)
    scored, novelty, episodes = evaluate_on(config, predictor, data, names)
    unfamiliar = unfamiliar_windows(predictor, scored.cohort)
    return RunResult(
        scored=scored,
        window=predictor.pipeline.window,
        predictor=predictor,
        novelty=novelty,
        episodes=episodes,
        unfamiliar=unfamiliar,
        people=evaluated_verdicts(scored, predictor, unfamiliar),
    )


def evaluate_on(
    config: EvaluateConfig, predictor: Predictor, data: Data, trained_on: Sequence[str] | None
) -> Evaluation:
    """`trained_on` names the training subjects, if they are known."""
    study = only_subjects(_study_in_trained_states(predictor, data), config.subjects)
    if study.simulated and any(checks.unusable_channels(study, predictor.pipeline.recorded)):
        raise InputError(
            f"{config.predictor} does not fit the simulated cohort, which is the default. "
            "Give your recordings with data=manifest data.path=FILE."
        )
    study, evaluate_task = _task_of(predictor, study)
    effects.check_study(data, study)
    refuse_wrong_units(study, predictor)
    copies = copied_signal(study, predictor.pipeline.channels)
    study.refuse([*checks.reused_signal(study), *copies])

    exact = isinstance(data, ManifestData) and data.similar_names == "different"
    study, novelty = unseen_rows(study, predictor, trained_on, exact)
    scored = evaluate_task(predictor, study, config)
    return Evaluation(scored, novelty, evaluated_episodes(scored, predictor, config.episodes))


def _study_in_trained_states(predictor: Predictor, data: Data) -> Study:
    """Keep the states that the predictor was trained on, unless `data.where` names others."""
    trained = predictor.card.where
    study = None
    if STATE in trained and isinstance(data, ManifestData) and STATE not in data.conditions:
        where = {column: values or None for column, values in data.conditions.items()}
        try:
            study = _study_for(predictor, replace(data, where=where | {STATE: trained[STATE]}))
        except MissingStateError as error:
            if error.states and not error.found:
                raise InputError(
                    f"The predictor was trained only on {conditions({STATE: trained[STATE]})}, but "
                    f"{data.path} has the states {joined(error.states, most=24)}. Rename them with "
                    "data.mapping, or score them all with data.where={state:null}."
                ) from error
            data = replace(data, where=where | {STATE: error.found or None})
    study = study or _study_for(predictor, data)
    if unmet := {key: kept for key, kept in trained.items() if not is_within(study, key, kept)}:
        remedy = "data.where chooses what is scored."
        if STATE in unmet and not study.states:
            remedy = "To score only that, give it the events of its states, or a column state."
        warn(
            f"The predictor was trained only on {conditions(unmet)}, and what is scored of "
            f"{study.name} is not limited to that. {remedy}"
        )
    return study


def _study_for(predictor: Predictor, data: Data) -> Study:
    numbers = predictor.card.target_mean is not None
    continuous = bool(predictor.targets) and not numbers
    effects.check_carried(data, predictor.pipeline, continuous)
    data = replace(data, continuous=continuous, window=predictor.pipeline.window)
    if numbers:
        if not isinstance(data, ManifestData):
            raise InputError(
                f"The simulated cohort has no {predictor.targets[0]}. Give your recordings with "
                "data.path=FILE."
            )
        return replace(data, target=data.target or predictor.targets[0]).study()
    if data.has_target and not continuous:
        raise InputError("This predictor tells classes apart. Leave data.target out.")
    if predictor.spotter:
        study = without_pauses(data.spoken_study(), predictor.spotter.silence)
        return study.spelt_as(predictor.classes)
    if predictor.card.discovered:
        return data.any_study()
    return data.study().spelt_as(predictor.classes)


def _task_of(predictor: Predictor, study: Study) -> tuple[Study, _Evaluate]:
    """Choose how to score the study, and refuse it if it does not suit the predictor.

    Discovered states are scored as classes if the study's labels are their names.
    """
    if study.number_column and predictor.card.target_mean is None:
        raise InputError(
            f"This predictor follows the channel {predictor.targets[0]}, and data.target names a "
            "column. Name the channel."
        )
    if predictor.card.discovered:
        labels = {event.label for row in study.rows for event in row.events} - {""}
        if not labels or not labels <= set(predictor.classes):
            study.refuse([*checks.unusable_channels(study, predictor.pipeline, predictor.repair)])
            return study, evaluate_states
        study = replace(study, rows=[row for row in study.rows if row.events[0].label])
    study.refuse(study_faults(study, predictor, word_faults(study) if predictor.spotter else None))
    study.refuse([*checks.targets_as_inputs(study, predictor.pipeline)])
    if study.number_column:
        return study, evaluate_numbers
    if predictor.targets:
        return study, evaluate_targets
    return study, evaluate_words if predictor.spotter else evaluate_classes
