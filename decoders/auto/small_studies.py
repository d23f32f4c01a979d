"""`model=auto` for a few subjects who each have one label, as in most studies of animals.

Method: Small studies
---------------------
With up to 32 subjects who each have one class, inner folds of two or three subjects rank neither
settings nor members. So `model=auto` tunes nothing, and both features and members count by how
clearly the subjects' means differ between the classes. Each member is then one small fit, which
keeps a permutation test [quick](../benchmarks.md#a-dozen-animals).

- Each member has a logistic head, in which a feature is stressed by its squared effect size among
  the training subjects' means.
- `measures` starts with twice the weight of `covariance` and `descriptors`, and `baf` with half.
  Each weight is then multiplied by the root of the Bayes factor for a difference in any one of that
  member's features (Liang et al. 2008).

Windows that begin at events, and a `model.members` that names `trees` or `lines`, keep the inner
folds.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from decoders.decoder import Decoder, Member
from decoders.examples import Examples
from decoders.heads.fitted import ScoringHead
from decoders.heads.scorers import logistic
from decoders.heads.tuning import fit_scaler, usual_share_of_each
from decoders.statistics.scores import subject_means
from features.arrays import Array

_MAX_SUBJECTS = 32
_MAX_WINDOWS = 2000
_PENALTY = 5e-5
_LOGIT_SCALE = 0.4
"""So weak a penalty separates the training subjects far more surely than it does new ones."""
_LEAST_UNEXPLAINED = 0.05
"""Added to a feature's variance within the classes, so that no lucky one takes all the weight."""
_PRIOR_G = 9.0
"""Zellner's g: the prior variance of a true difference, in squared standard errors."""
_EVIDENCE_POWER = 0.5
"""A Bayes factor picks one family, whereas several may each hold a part of the difference."""


def is_small_study(examples: Examples) -> bool:
    """The whole study's size counts, so that its folds test the kind of model that is exported."""
    subjects = examples.study_subjects or len(np.unique(examples.metadata.subject))
    return subjects <= _MAX_SUBJECTS and not examples.continuous and examples.one_label_each


def sample_of(examples: Examples) -> Array:
    """Return the indices of the windows to fit to, in which the subjects count about equally."""
    subjects = examples.metadata.subject
    return np.sort(usual_share_of_each(subjects, _MAX_WINDOWS // len(np.unique(subjects))))


def with_head(
    member: Member, features: Array, examples: Examples, seed: int
) -> tuple[Member, float]:
    """Fit a logistic head, in which each feature is stressed by its squared effect size.

    With it comes the log Bayes factor for a difference in any one of the features, each of which is
    as likely beforehand (Liang et al. 2008). A family of many features so pays for its chances.
    """
    scaler = fit_scaler(features, examples.labels, decorrelate=False, focus=0)
    means, first = subject_means(scaler(features), examples.metadata.subject)
    labels = examples.labels[first]
    means = means - means.mean(axis=0)
    classes = [means[labels == label] for label in np.unique(labels)]
    between = sum(len(rows) * np.square(rows.mean(axis=0)) for rows in classes)
    explained = between / (np.square(means).sum(axis=0) + 1e-9)
    emphasis = explained / (1 - explained + _LEAST_UNEXPLAINED) + 1e-6
    scaler = replace(scaler, emphasis=emphasis / np.sqrt(np.square(emphasis).mean()))
    scorer = logistic(scaler(features), examples.labels, seed, _PENALTY)
    head = ScoringHead(scaler, scorer, continuous=False, logit_scale=_LOGIT_SCALE)
    logs = (len(means) - len(classes)) * np.log1p(_PRIOR_G)
    logs -= (len(means) - 1) * np.log1p(_PRIOR_G * (1 - explained))
    return replace(member, head=head), float(special.logsumexp(logs / 2) - np.log(len(logs)))


def weighed(fitted: Mapping[str, tuple[Member, float]], start: Mapping[str, float]) -> Decoder:
    """Join what `with_head` gave for each name. With no evidence, the weights are as `start`."""
    logs = [np.log(start[name]) + _EVIDENCE_POWER * log for name, (_, log) in fitted.items()]
    weights = special.softmax(np.maximum(logs, max(logs) - 20))  # A stored weight is above 0.
    members = [replace(member, name=name) for name, (member, _) in fitted.items()]
    return Decoder(members, weights.tolist(), pools_log_odds=True)
