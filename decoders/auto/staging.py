"""The members that `model=auto` has for staging sleep.

Method: Sleep staging
---------------------
`experiment=sleep` turns on two settings:

- `data.merge_stages`: The classes are W, N1, N2, N3 and REM, however each file spells them. Stage 4
  is N3, and movement and unscored epochs are no class. `data.mapping` then changes only what it
  lists, as in `{N1:light,N2:light}`.
- `data.eyes_and_chin`: The EOG and the chin's EMG are read too, if all recordings have them under
  one name. They get no reference and no cleaning, raise no flag, and a fault in them costs no
  epoch. Of `EMG1`, `EMG2` and so on, the first is taken for the chin. `data.exclude` leaves one
  out.

Wherever the classes are sleep stages and windows last 10 s or more, in that experiment or any
other, `model=auto` has these members:

- `rules` reads slow waves, spindles, K-complexes, alpha, fast activity, arousals, eye movements and
  the chin's tone. Its weights are fixed and follow the scoring rules, with a fitted threshold for
  each stage. It starts with twice another member's weight for up to 4 people, and with a quarter
  from 32.
- `epochs` is a logistic regression on [`SleepEpochs`](decoders.md#sleepepochs),
  [`EyesAndChin`](decoders.md#eyesandchin), and their means over the last 1.5 and 9 epochs (at least
  30 and 180 s).
- `night` is a logistic regression on the same measures and the `Descriptors`, less their mean over
  the night so far.
- `trees` are boosted trees on those, both as they are and less that mean.

All context looks back, so the predictor streams. `model.ahead=true` uses later epochs too, for
files only.
"""

from dataclasses import replace

import numpy as np

from decoders.chain import Chain
from decoders.context import Context
from decoders.examples import Examples
from decoders.extractors.sleep import EyesAndChin, SleepEpochs, measure_names
from decoders.extractors.spectra import Descriptors
from decoders.heads.boosting import BoostedTrees
from decoders.heads.scoring_rules import ScoringRules
from decoders.steps import Extractor, Head
from features.sleep.epochs import suits_epochs

_NIGHT_SECONDS = 7200.0
"""Longer than a cycle of sleep, so that the mean over it tells of the person and not the stage."""
_PEOPLE_LIKE_RULES = 8
"""A member that learns is taken to need about so many people to match the scoring rules."""


def are_scored_epochs(examples: Examples) -> bool:
    long_enough = suits_epochs(examples.seconds, examples.sampling.max_frequency)
    return bool(examples.sleep_stages) and long_enough


def staging_chains(examples: Examples, past: list[Context], linear: Head) -> dict[str, Chain]:
    """Return unlike members. With no `past`, the windows are clips and get no context.

    People differ in their EEG about as much as stages do. So most members also measure an epoch
    against the night so far, where Vallat and Walker (2021) scale by the whole night.
    """
    measures: list[Extractor] = [SleepEpochs()]
    if examples.has_eyes_or_chin:
        measures.append(EyesAndChin())
    everything = [*measures, Descriptors()]
    relative = [Context([_NIGHT_SECONDS], subtract=True, ahead=step.ahead) for step in past]
    both = [replace(step, keep=True) for step in relative]
    chains = {
        "rules": Chain([], measures, [*both], ScoringRules(measure_names(examples))),
        "epochs": Chain([], measures, [*past], linear),
        "trees": Chain([], everything, [*both], BoostedTrees()),
    }
    return chains | ({"night": Chain([], everything, [*relative], linear)} if past else {})


def rules_weight(examples: Examples) -> float:
    """Return the weight that the rules start with, if a member that learns starts with 1."""
    people = len(np.unique(examples.metadata.subject))
    return float(np.clip(_PEOPLE_LIKE_RULES / people, 0.25, 2.0))
