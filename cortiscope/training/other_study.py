"""Training on one study and testing on another, on the channels that they share."""

from dataclasses import replace

from cortiscope.io.channels import modern_name
from cortiscope.io.tables import column_name
from cortiscope.io.wording import counted, listed
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies import checks
from cortiscope.studies.data import Data
from cortiscope.studies.planning import channel_faults, input_channels
from cortiscope.studies.study import Study
from cortiscope.studies.subjects import further_columns
from cortiscope.training.building import build
from cortiscope.training.config import EvaluateConfig, TrainConfig
from cortiscope.training.evaluation import Evaluation, evaluate_on
from cortiscope.training.task import Task
from features.errors import InputError, warn


def with_shared_channels(config: TrainConfig, data: Data) -> Data:
    """Return the training study's settings, with the channels that both studies would use.

    If their montages have none in common, they share the pairs of one that the other can derive.
    """
    other_data = replace(_test_data(config), window=data.window)
    study, other = data.study(), other_data.study()
    ours, theirs = _channels(study, data), _channels(other, other_data)
    keys = set(map(modern_name, theirs))
    shared = [name for name in ours if modern_name(name) in keys] or [
        name
        for names, source in ((ours, other), (theirs, study))
        for name in names
        if not any(checks.unusable_channels(source, [name]))
    ]
    if not shared:
        raise InputError(
            f"{study.name} ({listed(ours, 8)}) and {other.name} ({listed(theirs, 8)}) share no "
            f"channel. Match the names with data.rename={{OLD:NEW}}."
        )
    if shared != ours:
        warn(
            f"The two studies share {counted(len(shared), 'channel')}: {listed(shared)}.",
            gravity="minor",
        )
    return replace(data, channels=shared, exclude=None, subset="all")


def check_suits(task: Task) -> None:
    """Refuse, before any training, a study on which the task's model could not be scored."""
    examples = task.cohort.examples
    other = _test_data(task.config).study()
    faults = [*checks.unusable_channels(other, task.pipeline)]
    if examples.continuous:
        units = dict(zip(examples.classes, task.cohort.target_units, strict=True))
        faults += checks.unlike_targets(other, units)
    elif not task.config.words:  # Their pauses are no class of the study.
        faults += checks.unknown_classes(other.spelt_as(examples.classes), examples.classes)
    other.refuse(faults)


def evaluate_on_other(task: Task, predictor: Predictor) -> Evaluation:
    names = [*task.study.subjects, *((task.transfer and task.transfer.names) or ())]
    if task.config.test and task.config.test.same_names == "different":
        names = []
    data = replace(_test_data(task.config), **vars(Data()))  # The predictor carries its own.
    config = EvaluateConfig(
        data={}, seed=task.config.seed, positive=task.config.positive, predictor="The model"
    )
    # A run that is only scored has no cross-validation, by which to choose a rule for episodes.
    config.episodes = False if task.config.refit is False else task.config.episodes
    if (wanted := task.config.covariates) is not None:  # The other study may lack some of them.
        present = further_columns(data.any_study())
        config.covariates = [name for name in wanted if column_name(name) in present]
    # The headline fits the study that is scored, whether or not the other was cross-validated.
    predictor = replace(predictor, card=replace(predictor.card, headline=""))
    return evaluate_on(config, predictor, data, names)


def _test_data(config: TrainConfig) -> Data:
    assert config.test is not None
    data: Data = build(config.test.with_target_of(config.data))
    return data


def _channels(study: Study, data: Data) -> list[str]:
    study.refuse(channel_faults(study, data))
    return input_channels(study, data)
