"""Setting Optuna up to search for the highest score, by a path that a second start can retrace."""

import logging
import warnings
from importlib.metadata import version
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from cortiscope.experiments.sweeps.planning import overrides_of
from features.errors import InputError


def prepare_search(config: DictConfig, spaces: Path) -> None:
    """`spaces` holds what to search for each model, where the user names nothing."""
    sweeper = config.hydra.sweeper
    if "optuna" not in sweeper._target_:
        return
    with warnings.catch_warnings(action="ignore"):  # of its own use of SQLAlchemy
        import optuna

    optuna.logging.set_verbosity(logging.ERROR)
    logging.getLogger("hydra_plugins.hydra_optuna_sweeper").setLevel(logging.CRITICAL)
    # The plugin's own default, to minimise, is an enum. A user's choice is text.
    if isinstance(sweeper.direction, str) and sweeper.direction != "maximize":
        raise InputError("A higher score is better, so hydra.sweeper.direction must be maximize.")
    if min(sweeper.n_trials, sweeper.n_jobs) < 1:
        raise InputError("hydra.sweeper.n_trials and hydra.sweeper.n_jobs must be 1 or more.")
    if sweeper.storage and optuna.__version__.startswith("2.") and version("sqlalchemy") >= "2":
        raise InputError(
            f"Optuna {optuna.__version__} cannot keep a study with this SQLAlchemy. Leave "
            "hydra.sweeper.storage out: a search goes on from its out folder alone."
        )
    sweeper.direction = "maximize"
    if sweeper.sampler.get("seed", 0) is None:
        sweeper.sampler.seed = OmegaConf.select(config, "seed", default=0)

    given = OverridesParser.create().parse_overrides(overrides_of(config))
    named = sweeper.search_space or sweeper.custom_search_space
    if not named and not any(own.is_sweep_override() for own in given):
        space = spaces / f"{OmegaConf.select(config, 'model.name')}.yaml"
        if not space.is_file():
            raise InputError(
                "Optuna has nothing to search. Give choices or a range, as in "
                "model.head=logistic,svm or 'data.window=interval(1.0,4.0)'."
            )
        sweeper.params = OmegaConf.merge(OmegaConf.load(space), sweeper.params or {})
