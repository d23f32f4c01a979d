"""A suite's YAML file: its models, and its studies with their settings.

Format: Suite file
------------------
```text
config_dir: conf                  # where your own models' configs lie, as --config-dir says
settings: ["seed=0,1,2"]          # for every job
models:
  - bandpower
  - svm: [model=baf, model.head=svm]
  - xdawn: {studies: [oddball]}   # beside `studies`, its settings go under `settings`
studies:
  oddball: data.path=p300/manifest.csv data.window=0.8
  here: [data.path=here.csv]
  there: [data.path=there.csv]
  moved: {train: here, test: there}
```

- Paths, and the modules of [your own models](../researchers/own-models.md), are found from the
  suite's folder.
- Settings are a list, or one line as on the command line. Within `[...]`, YAML needs quotes around
  a setting that holds brackets or commas.
- The later of these wins: `settings`, the study's, the model's, and `KEY=VALUE` on the command
  line.
- A model cannot have `data.path`, `data.subjects`, `data.target`, `experiment`, `score_by`, `seed`
  or `split.*`. If another of its settings changes the people or the labels, the page warns.
- `seed`, `split.seed` and `split.training_subjects` may have several values: for a [mean and
  SD](methods.md#ranking-the-jobs-of-a-sweep), or a [learning
  curve](../researchers/sweeps.md#should-i-record-more-people).

With `train` and `test`, each a study's name or a list of settings, a model is fitted to all of one
study and scored on the other, as [`evaluate`](methods.md#evaluating-a-predictor) would. It reads
the channels that both have, with the training study's windows and filters. A job's `config.yaml`
holds the other study under `test`.

People whom it was trained on are left out of the test, by their samples and by their names. If
`S01` of one study is not `S01` of the other, add `same_names: different`.

Each model runs on each study, on the same folds, and on the same windows unless its own settings
change them. A wrong setting is refused before anything trains: each study is first read, cut and
dealt into folds. A model that fails on a study leaves its cause in `error.txt`, and the others go
on.

A suite is a [sweep](../researchers/sweeps.md) over models and studies. So `sweep=joblib` and
`sweep=slurm` launch it, MLflow has it as one parent with its runs, and the same command [goes on
after an interruption](methods.md#resuming-a-sweep). Models and studies may be added or removed
between starts. A finished job whose settings have changed is refused: give that model or study a
new name.
"""

import shlex
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from cortiscope.experiments.composition import in_quotes, override_key
from cortiscope.io.paths import user_path
from cortiscope.io.wording import joined, listed, printable
from cortiscope.io.yaml_files import escaped, yaml_file
from cortiscope.training.entries import ALL
from features.errors import InputError, check_choice

_FORM = (
    "Write `models: [bandpower, baf]`, and under `studies:` a line such as "
    "`rest: [data.path=study.csv]`. Put quotes around a setting that holds brackets or commas."
)
_PATH_KEYS = ("data.path", "data.sounds", "data.forward", "out", "trainer.init_from")
_OF_THE_WHOLE_SUITE = ("hydra", "out", "overwrite", "sweep", "tracking")
# A model with one of these would have other people, labels or folds than the rest.
_OF_A_STUDY = (
    "data.path",
    "data.subjects",
    "data.target",
    "experiment",
    "score_by",
    "seed",
    "split",
)


@dataclass(frozen=True)
class SuiteModel:
    settings: list[str]
    studies: list[str] | None = None
    """The only ones that it runs on."""


@dataclass(frozen=True)
class SuiteStudy:
    settings: list[str]
    test: list[str] | None = None
    """The settings of another study, which scores the models in place of this one's folds."""
    same_names: str = "same"


@dataclass(frozen=True)
class Suite:
    """Each path in it is absolute."""

    path: Path
    models: Mapping[str, SuiteModel]
    studies: Mapping[str, SuiteStudy]
    settings: list[str]
    """Those of every job."""
    config_dir: Path | None


def read_suite(path: Path) -> Suite:
    with yaml_file(path, "a suite", _FORM) as loader:
        content = _plain(loader.get_single_node())
        if not (isinstance(content, dict) and content):
            raise InputError(f"It is not a suite. {_FORM}")
        content = _with_keys(content, "A suite", ("models", "studies", "settings", "config_dir"))
        folder = path.absolute().parent
        studies = _studies(content.get("studies"), folder)
        models = _models(content.get("models"), studies, folder)
        if idle := [
            name
            for name in studies
            if not any(model.studies is None or name in model.studies for model in models.values())
        ]:
            raise InputError(f"No model runs on {joined(idle, 'or')}. Add it to a model's studies.")
        named = content.get("config_dir")
        config_dir = folder / user_path(str(named)) if named else None
        if config_dir and not config_dir.is_dir():
            raise InputError(f"config_dir names {config_dir}, which is not a folder. Correct it.")
        settings = _settings(content.get("settings"), "settings", folder)
    return Suite(path, models, studies, settings, config_dir)


def refuse_keys(settings: list[str], keys: Collection[str], where: str, remedy: str) -> None:
    """Refuse a setting that is one of the `keys`, or lies within one."""
    for key in (override_key(setting).replace("/", ".") for setting in settings):
        if any(key == name or key.startswith(f"{name}.") for name in keys):
            raise InputError(f"{where} cannot have the setting {key}. {remedy}")


def _plain(node: yaml.Node | None) -> Any:
    """Keep every value as the text that was typed, since a study may be called `no` or `01`."""
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        return {str(_plain(key)): _plain(value) for key, value in node.value}
    if node is None or (node.tag.endswith(":null") and not node.style):
        return None
    return node.value.strip()


def _with_keys(given: dict[str, Any], what: str, keys: tuple[str, ...]) -> dict[str, Any]:
    lowered = {key.lower().replace("-", "_"): value for key, value in given.items()}
    if unknown := [key for key in lowered if key not in keys]:
        raise InputError(
            f"{what} has no key {printable(unknown[0])}. It has: {listed(keys)}. Write settings as "
            "a list, such as [data.window=2]."
        )
    if len(lowered) < len(given):
        raise InputError(f"{what} gives a key twice, in two spellings. Remove one.")
    return lowered


def _named(items: Any, what: str) -> dict[str, Any]:
    """Read a mapping, or a list of names and of mappings."""
    named: dict[str, Any] = {}
    if isinstance(items, str):
        items = [name.strip() for name in items.split(",")]
    for item in filter(None, items if isinstance(items, list) else [items]):
        if isinstance(item, list):
            raise InputError(f"Each of the {what} needs a name. {_FORM}")
        for name, value in item.items() if isinstance(item, dict) else [(item, None)]:
            if name in named or not name:
                raise InputError(f"Two {what} have the name {name!r}, or one has none. Rename it.")
            named[name] = value
    if not named:
        raise InputError(f"It names no {what}. {_FORM}")
    return named


def _models(items: Any, studies: Collection[str], folder: Path) -> dict[str, SuiteModel]:
    models = {}
    for name, value in _named(items, "models").items():
        where, only = f"The model {name}", None
        if value is None and "=" in name:
            raise InputError(
                f"{name!r} is not a model's name. To give a model settings, write it as in `svm: "
                "[model=baf, model.head=svm]`."
            )
        if isinstance(value, dict):
            given = _with_keys(value, where, ("settings", "studies"))
            value = given.get("settings")
            only = list(_named(given["studies"], "studies")) if "studies" in given else None
        if unknown := [study for study in only or () if study not in studies]:
            raise InputError(
                f"{where} is limited to {unknown[0]}, which is not a study. They are: "
                f"{listed(studies)}."
            )
        settings = _settings(value, where, folder)
        refuse_keys(settings, _OF_THE_WHOLE_SUITE, where, "Put it under `settings:`.")
        refuse_keys(settings, _OF_A_STUDY, where, "All models share it, so give it to the study.")
        if "model" not in map(override_key, settings):
            settings.insert(0, f"model={name}")
        models[name] = SuiteModel(settings, only)
    return models


def _studies(items: Any, folder: Path) -> dict[str, SuiteStudy]:
    named = _named(items, "studies")
    if ALL in named:
        raise InputError(f"`{ALL}` stands for the studies taken together. Rename that study.")

    def settings_of(value: Any, where: str) -> list[str]:
        if isinstance(value, str) and value in named and not isinstance(named[value], dict):
            value = named[value]
        if not (settings := _settings(value, where, folder)):
            raise InputError(
                f"{where} has no settings. Give its data, as in [data.path=study.csv]."
            )
        refuse_keys(settings, _OF_THE_WHOLE_SUITE, where, "Put it under `settings:`.")
        if "model" in map(override_key, settings):
            raise InputError(f"{where} cannot choose a model. Limit a model to it with `studies:`.")
        return settings

    studies = {}
    for name, value in named.items():
        where = f"The study {name}"
        if not isinstance(value, dict):
            studies[name] = SuiteStudy(settings_of(value, where))
            continue
        given = _with_keys(value, where, ("train", "test", "same_names"))
        train, test = (settings_of(given.get(key), f"{where}: {key}") for key in ("train", "test"))
        check_choice("same_names", names := given.get("same_names", "same"), ("same", "different"))
        studies[name] = SuiteStudy(train, test, names)
    return studies


def _settings(value: Any, where: str, folder: Path) -> list[str]:
    """Read a list of settings, or a line of them as on the command line."""
    words = shlex.split(value) if isinstance(value, str) else value or []
    settings = []
    for word in filter(None, words if isinstance(words, list) else [words]):
        if not isinstance(word, str) or "=" not in word:
            raise InputError(
                f"{where}: {printable(str(word))[:60]} is not a setting. Write key=value, as in "
                'data.window=2, and put quotes around one that holds commas: "seed=0,1,2".'
            )
        key, text = (part.strip() for part in word.split("=", 1))
        settings.append(f"{key}={_path(text, folder) if override_key(key) in _PATH_KEYS else text}")
    return settings


def _path(text: str, folder: Path) -> str:
    """Return a path as an override's value, from the suite's folder if it is relative."""
    if text in ("null", "sphere"):
        return text
    if text[:1] in "'\"" and text[:1] == text[-1:]:
        text = text[1:-1]
    if text.startswith(("${", "~")) or Path(text).is_absolute():
        return in_quotes(text)
    return in_quotes(f"{escaped(str(folder))}/{text}")
