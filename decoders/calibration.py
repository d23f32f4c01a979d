"""Centring each person's features on their own data. No label is used."""

import numpy as np

from features.arrays import Array


def centred(features: Array, subjects: Array) -> Array:
    features = features.copy()
    for subject in np.unique(subjects):
        own = subjects == subject
        features[own] -= features[own].mean(axis=0, dtype=float)
    return features


def single_state_subjects(labels: Array, subjects: Array) -> Array:
    """Return those with one label only: centring erases all that tells their state."""
    names, states = np.unique(np.unique([subjects, labels], axis=1)[0], return_counts=True)
    return names[states == 1]
