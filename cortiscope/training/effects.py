"""Which settings can have no effect, and where. No such setting passes in silence.

One that was typed for a single run is refused. It draws a warning if it comes from a config file or
goes to the jobs of a sweep, since those may also serve models that do use it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import reduce
from types import SimpleNamespace
from typing import Any

from cortiscope.io.channels import modern_name
from cortiscope.io.wording import joined
from cortiscope.studies.data import BidsData, Data, ManifestData
from cortiscope.studies.planning import reads_eyes_and_chin
from cortiscope.studies.simulate.data import SimulatedChain, SimulatedSpeech
from cortiscope.studies.study import Study
from cortiscope.training.config import TrainConfig
from cortiscope.training.descriptors import has_groups
from cortiscope.training.task import Task
from decoders.auto import AutoModel
from decoders.chain import Model
from decoders.context import label_duration
from decoders.extractors import Bafs
from decoders.folds import NEW_SESSIONS, NEW_SUBJECTS
from decoders.networks.envelope.model import EnvelopeModel
from decoders.networks.speech.model import SpeechModel
from decoders.preprocessing import Pipeline
from decoders.presets import BandPowerModel
from features.errors import InputError, warn

_typed_keys: ContextVar[Sequence[str]] = ContextVar("typed_keys", default=())


@dataclass(frozen=True)
class NoEffectRule:
    """The `keys` have no effect where `applies` is true, for this `cause`."""

    keys: str
    """With spaces between them."""
    applies: Callable[[Any], object]
    """It is given the run's `config`, `model` and `data`, and for `STUDY_RULES` its `study`. For
    `TASK_RULES` it is also given the `task`."""
    cause: str
    remedy: str = ""
    """What else than leaving the settings out, as in `add data.sources`."""
    step: type | None = None
    """If given, the keys are fields of each such step of the model, which is given as `step`."""
    refuses: bool = True


_RECIPE = (
    "trainer.patience trainer.steps trainer.batch_size trainer.learning_rate trainer.optimizer "
    "trainer.weight_decay trainer.scheduler trainer.loss trainer.augmentation trainer.callbacks"
)
_COMPARISON = "adjust interaction bands coherence by_channel"
_NO_BRANCHES = "this run has no network's branches to explain"

SETTING_RULES = (
    NoEffectRule(
        "episodes",
        lambda run: run.config.refit is False and run.config.test,
        "with refit=false and another study, no cross-validation chooses a threshold",
        "add refit=true",
    ),
    NoEffectRule(
        f"trainer.max_epochs {_RECIPE} trainer.accelerator trainer.devices trainer.resume "
        "trainer.freeze",
        lambda run: not run.model.trains_networks,
        "this model trains no network",
        refuses=False,  # A loop over models gives these to all, and no score is misread for it.
    ),
    NoEffectRule(  # Stage two of the speech model trains in any case.
        _RECIPE,
        lambda run: run.config.trainer.max_epochs == 0 and not _steps(run.model, SpeechModel),
        "trainer.max_epochs=0 switches training off",
        refuses=False,
    ),
    NoEffectRule(
        _COMPARISON,
        lambda run: run.config.refit is False,
        "with refit=false the groups' measures are not compared",
        "add refit=true",
    ),
    NoEffectRule(
        "covariates",
        lambda run: run.config.words or run.config.states,
        "columns are tested against labels and targets, and not against words or discovered states",
    ),
    NoEffectRule("shuffles", lambda run: not _explains_branches(run), _NO_BRANCHES, refuses=False),
    NoEffectRule(
        "data.forward",
        lambda run: not (run.data.sources or _explains_branches(run)),
        _NO_BRANCHES,
        "add data.sources",
    ),
    NoEffectRule(
        "split.group",
        lambda run: run.config.split.protocol != NEW_SUBJECTS,
        "each model is trained and tested on one person",
        f"use split.protocol={NEW_SUBJECTS}",
    ),
    NoEffectRule(
        "split.seed split.repeats",
        lambda run: run.config.split.protocol == NEW_SESSIONS,
        f"the folds of split.protocol={NEW_SESSIONS} follow the order of the sessions",
    ),
    NoEffectRule(
        "data.words",
        lambda run: isinstance(run.data, SimulatedSpeech) and run.data.sounds,
        "the words are those of data.sounds",
    ),
    NoEffectRule(
        "data.dwell",
        lambda run: isinstance(run.data, SimulatedChain) and run.data.states == 1,
        "with data.states=1 the state never changes",
    ),
    NoEffectRule(
        "supervision",
        lambda run: run.step.cost != "hybrid",
        "only the hybrid cost has that weight",
        "set the cost to hybrid",
        Bafs,
    ),
    NoEffectRule(
        "wavelet",
        lambda run: run.step.decomposition == "cosine",
        "the cosine decomposition has no wavelet",
        step=Bafs,
    ),
    NoEffectRule(
        "decorrelate",
        lambda run: not isinstance(run.step.head, str),
        "only the built-in heads decorrelate",
        step=BandPowerModel,
    ),
    NoEffectRule(
        "smoothing",
        lambda run: run.step.front_end == "resnet",
        "a ResNet has no envelopes to smooth",
        step=SpeechModel,
    ),
    NoEffectRule(
        "size",
        lambda run: run.step.representation == "none",
        "with no representation, no sound is decoded",
        step=SpeechModel,
    ),
    NoEffectRule(
        "context",
        lambda run: not run.config.words,
        "it places the window around a spoken word",
        "add experiment=words",
        SpeechModel,
    ),
)

STUDY_RULES = (
    NoEffectRule(
        "data.merge_stages",
        lambda run: (
            _follows_channels(run.study) or (run.study.simulated and not run.study.is_staged)
        ),
        "the study has no hypnograms",
    ),
    NoEffectRule(
        "data.offset data.stage_seconds",
        lambda run: not _events_cells(run.study),
        "no row's events are read",
        "add a column events",
    ),
    NoEffectRule(
        "data.offset",
        lambda run: all(
            "events_offset" in row.columns for row in run.study.rows if "events" in row.columns
        ),
        "each row's events_offset takes its place",
    ),
    NoEffectRule(
        "data.trial_seconds data.unmarked",
        lambda run: not _has_classes_or_states_from_events(run.study, run.data),
        "no row takes its classes or states from events",
    ),
    NoEffectRule(
        "data.events_column",
        lambda run: _events_cells(run.study) <= {"annotations"},
        "no row names a file of events",
    ),
    NoEffectRule(
        "data.mapping",
        lambda run: _follows_channels(run.study) and not run.study.states,
        "a target channel takes the place of the labels",
    ),
    NoEffectRule(
        "data.label",
        lambda run: isinstance(run.data, BidsData) and _follows_channels(run.study),
        "a target channel takes the place of the labels",
    ),
    NoEffectRule(
        "data.label",
        lambda run: (
            isinstance(run.data, BidsData)
            and run.data.events_column not in (None, run.data.label)
            and not any("label" in row.columns for row in run.study.rows)
        ),
        "it names no column of the participants, and data.events_column names that of the events",
    ),
)

TASK_RULES = (
    NoEffectRule(
        "episodes",
        lambda run: run.task.cohort.examples.continuous,
        "only classes come as episodes",
    ),
    NoEffectRule(
        "data.eyes_and_chin",
        lambda run: not reads_eyes_and_chin(run.study, run.data, run.model, run.task.pipeline),
        "only model=auto and the step EyesAndChin read those channels, to stage epochs of sleep",
    ),
    NoEffectRule(
        _COMPARISON,
        lambda run: not has_groups(run.task),
        "groups are compared only where each subject has one class",
    ),
    NoEffectRule(
        "data.reference",
        lambda run: isinstance(run.data.reference, list) and not run.task.pipeline.reference,
        "no input is a single electrode, and in a pair the reference cancels",
    ),
    NoEffectRule(
        "representation size",
        lambda run: not any(row.audio for row in run.study.rows) or not run.config.words,
        "there is no sound to decode",
        "add experiment=words and a column audio",
        SpeechModel,
    ),
    NoEffectRule(
        "ahead",
        lambda run: label_duration(run.task.cohort.examples) is None,
        "context is used only where the labels change within a row",
        step=AutoModel,
    ),
)

_ALWAYS_MET = {
    "shuffles": (0,),
    "trainer.accelerator": ("cpu",),
    "split.group": ("auto",),
    "representation": ("none",),
}
"""Values that every run meets, besides null and a key's default."""
_OF_THE_WORDS_EXPERIMENT = {
    "shuffles": 1,
    "trainer.max_epochs": 20,
    "trainer.patience": 3,
    "trainer.batch_size": 16,
}
"""What `experiment=words` sets, whichever model is chosen with it."""


@contextmanager
def refusing_unused(typed_keys: Iterable[str]) -> Iterator[None]:
    """Within this, a setting with no effect is refused if its key is one of these."""
    token = _typed_keys.set(list(typed_keys))
    try:
        yield
    finally:
        _typed_keys.reset(token)


def check_settings(config: TrainConfig, model: Model, data: Data) -> None:
    """Do the checks that need no file."""
    if config.trainer.init_from and not model.trains_networks:
        raise InputError(
            "trainer.init_from is for networks, and this model has none. Choose the model of that "
            "run, such as model=envelope."
        )
    _check(SETTING_RULES, config=config, model=model, data=data)


def check_study(data: Data, study: Study) -> None:
    _check(STUDY_RULES, config=None, data=data, study=study)


def check_task(task: Task, data: Data) -> None:
    check_study(data, task.study)
    _check(TASK_RULES, config=task.config, model=task.model, data=data, study=task.study, task=task)


def check_carried(data: Data, pipeline: Pipeline, continuous: bool) -> None:
    """For `evaluate`, where the predictor's preprocessing takes the place of these settings.

    Those of its own training may be repeated. Where that cannot be told, they draw a warning.
    """
    channels, reference = (
        [modern_name(name) for name in names] for names in (pipeline.channels, pipeline.reference)
    )
    is_average = bool(reference) and pipeline.reference == pipeline.referenced
    agrees = {
        "window": data.window == pipeline.window,
        "hop": data.hop == pipeline.hop,
        "highpass": (data.highpass or None) == (pipeline.highpass or None),
        "notch": sorted(data.mains) == sorted(pipeline.notch),
        "continuous": continuous,
        "merge_stages": True,
        "eyes_and_chin": pipeline.reads_auxiliary,
        "channels": set(channels) <= {*map(modern_name, data.channels or ())},
        "exclude": set(channels).isdisjoint(map(modern_name, data.exclude or ())),
        "reference": [*map(modern_name, data.reference)] == reference
        if isinstance(data.reference, list)
        else (is_average if data.reference == "average" else not reference),
    }
    for key in (field.name for field in fields(Data)):
        if getattr(data, key) != getattr(Data(), key) and not agrees.get(key):
            _report(
                [f"data.{key}"], "the predictor has its own settings", "train again", key in agrees
            )


def _check(rules: Sequence[NoEffectRule], **context: Any) -> None:
    reported = set[str]()
    for rule in rules:
        steps = _steps(context["model"], rule.step) if rule.step else {"": None}
        for prefix, step in steps.items():
            run = SimpleNamespace(**context, step=step)
            keys = [prefix + key for key in rule.keys.split() if _is_changed(run, key)]
            if (keys := [key for key in keys if key not in reported]) and rule.applies(run):
                reported.update(keys)
                _report(keys, rule.cause, rule.remedy, rule.refuses)


def _report(keys: Sequence[str], cause: str, remedy: str, refuses: bool) -> None:
    typed = [
        key for key in keys if any(f"{given}.".startswith(f"{key}.") for given in _typed_keys.get())
    ]
    named = typed if typed and refuses else keys
    verb, pronoun = ("has", "it") if len(named) == 1 else ("have", "them")
    message = f"{joined(named)} {verb} no effect, since {cause}."
    if typed and refuses:
        raise InputError(f"{message} Leave {pronoun} out{f', or {remedy}' if remedy else ''}.")
    warn(message)


def _is_changed(run: SimpleNamespace, key: str) -> bool:
    *sections, name = key.split(".")
    if run.step is not None:
        owner = run.step
    else:
        owner = run.data if sections == ["data"] else reduce(getattr, sections, run.config)
    field = next((field for field in fields(owner) if field.name == name), None)
    if field is None:  # This source of data has no such key.
        return False
    default = field.default if field.default_factory is MISSING else field.default_factory()
    usual: list[object] = [None, [], default, *_ALWAYS_MET.get(key, ())]
    if run.config and run.config.words:
        usual.append(_OF_THE_WORDS_EXPERIMENT.get(key))
    value = getattr(owner, name)
    return value not in usual and not (value is False and default is None)


def _steps(node: Any, kind: type, prefix: str = "model.") -> dict[str, Any]:
    """Return the model and the steps within it that are of a kind, by the prefix of their keys."""
    children: Iterable[tuple[object, Any]] = ()
    if is_dataclass(node):
        children = ((field.name, getattr(node, field.name, None)) for field in fields(node))
    elif isinstance(node, Mapping | list | tuple):
        children = node.items() if isinstance(node, Mapping) else enumerate(node)
    found = {prefix: node} if isinstance(node, kind) else {}
    for name, child in children:
        found |= _steps(child, kind, f"{prefix}{name}.")
    return found


def _explains_branches(run: SimpleNamespace) -> bool:
    of_speech = (step.front_end == "envelope" for step in _steps(run.model, SpeechModel).values())
    return not run.config.states and bool(_steps(run.model, EnvelopeModel) or any(of_speech))


def _events_cells(study: Study) -> set[str]:
    return {row.columns["events"].lower() for row in study.rows if "events" in row.columns}


def _follows_channels(study: Study) -> bool:
    return bool(study.targets) and not study.number_column


def _has_classes_or_states_from_events(study: Study, data: Data) -> bool:
    """Beside a number, events count only as states, or where `data.mapping` chooses among them."""
    chosen = not study.number_column or (isinstance(data, ManifestData) and data.mapping)
    return any("events" in row.columns and (chosen or row.states) for row in study.rows)
