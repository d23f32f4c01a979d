"""Fitting the ranges of familiar signal to the training windows."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from decoders.decoder import Decoder
from decoders.familiarity.table import (
    AMPLITUDE,
    FLATNESS,
    SCALES,
    SIDES,
    SUSTAINED_SECONDS,
    WAYS,
    Familiarity,
    median_amplitudes,
    with_channels,
)
from decoders.folds import WindowMetadata
from decoders.inference import DecoderRun
from decoders.windows import SlidingWindows
from features.arrays import Array, evenly, grouped
from features.signal_measures import WHITE_FLATNESS, Measured

_STRETCH_QUANTILE = 0.995
_WINDOW_QUANTILE = 0.998
_NEW_PERSON_SDS = 3.3
_HELD_OUT_FOLDS = 5
_EXTREME_CLASS_SHARE = 1 / 3
"""A class that lies far from the rest, as seizures do, may lie this much further in new people."""
_WRONG_GAIN = 4.0
"""A gain that is off by this factor is unfamiliar, if the training people's amplitudes allow that.
One that is off by less than its root is always familiar."""
_GAIN_QUANTILE = 0.97
_LEAST_MARGIN = 0.1
_MAX_FITTED_WINDOWS = 20_000


def fit_familiarity(measured: Measured, metadata: WindowMetadata, labels: Array) -> Familiarity:
    """`labels` are the windows' classes, or (windows, targets).

    The ranges hold every class however rare, and every fifth of a target's range. Their margins are
    as wide as held-out people need, and the wider the fewer people there are.
    """
    sample = measured.subset(evenly(len(labels), _MAX_FITTED_WINDOWS))
    amplitudes = median_amplitudes(sample)
    usual = np.median(with_channels(sample, amplitudes), axis=0).astype(float)
    centre = Familiarity(usual, amplitudes, *np.ones((2, *WAYS.shape)))
    sustained, single = _ranges(centre, measured, metadata, labels, known_person=False)
    return replace(centre, sustained=sustained, single=single)


def widened(
    familiarity: Familiarity, measured: Measured, metadata: WindowMetadata, labels: Array
) -> Familiarity:
    """Widen the ranges to hold further training windows, such as one person's."""
    sustained, single = _ranges(familiarity, measured, metadata, labels, known_person=True)
    return replace(
        familiarity,
        sustained=np.maximum(familiarity.sustained, sustained),
        single=np.maximum(familiarity.single, single),
    )


def calibration_removes_gain(decoder: Decoder, windows: SlidingWindows) -> bool:
    """Tell whether calibrating on a few windows undoes most of a gain's effect on the outputs."""
    windows = windows.subset(evenly(windows.shape[0], 8))

    def amplified(number: int, gain: float) -> SlidingWindows:
        member = windows.at_rate(number)
        auxiliary = member.auxiliary_windows(slice(None))
        louder = SlidingWindows.from_array(gain * member[:])
        if auxiliary is None:
            return louder
        return replace(louder, auxiliary=gain * np.hstack([*auxiliary]))

    def extracted(gain: float) -> list[Array]:
        first, *others = (amplified(number, gain) for number in range(1 + len(windows.other_rates)))
        return decoder.extract(replace(first, other_rates=(*others,)))

    def outputs(features: list[Array], calibration: list[Array]) -> Array:
        run = DecoderRun(decoder.calibrated(lambda: [calibration]))
        return run.push_extracted(np.arange(windows.shape[0], dtype=float), features).unsmoothed

    plain, louder = extracted(1.0), extracted(_WRONG_GAIN)
    expected = outputs(plain, plain)
    left, whole = (np.abs(outputs(louder, each) - expected).mean() for each in (louder, plain))
    return bool(left <= 0.25 * max(whole, expected.std(axis=0).mean()) + 1e-6)


class _Stratum(NamedTuple):
    """The distances of one class's windows and stretches. Their units are people, or of one person
    the sessions, or of one session blocks of time."""

    windows: Array
    window_units: Array
    stretches: Array
    stretch_units: Array


def _ranges(
    centre: Familiarity,
    measured: Measured,
    metadata: WindowMetadata,
    labels: Array,
    known_person: bool,
) -> tuple[Array, Array]:
    """Return the `sustained` and `single` limits about the usual values of `centre`."""
    people = len(np.unique(metadata.subject))
    strata = []
    for index in _strata(labels):
        index = index[evenly(len(index), _MAX_FITTED_WINDOWS)]
        windows = centre.distances(measured.subset(index))
        of_stratum = metadata.subset(index)
        units = of_stratum.subject if people > 1 else of_stratum.session
        if people == 1 and not np.ptp(units):
            units = np.arange(len(units)) * _HELD_OUT_FOLDS // len(units)
        stretches, firsts = _stretches(windows[:, 1], of_stratum)
        strata.append(_Stratum(windows, units, stretches, units[firsts]))
    spread = np.array([scale.spread for scale in SCALES])
    if people > 2:
        medians = np.concatenate([stratum.stretches[:, 1] for stratum in strata])
        subjects = np.concatenate([stratum.stretch_units for stratum in strata])
        personal = pd.DataFrame(medians).groupby(subjects).median().to_numpy()
        deviations = np.abs(personal - np.median(personal, axis=0))
        spread = np.maximum(spread, 1.4826 * np.median(deviations, axis=0))
    # A rare new person lies so many SDs out, and the furthest of these people so many (by Blom).
    new_person = _NEW_PERSON_SDS * (1 + 1 / people) ** 0.5
    furthest = NormalDist().inv_cdf((people - 0.375) / (people + 0.25))
    least = spread * (1.0 if known_person else max(new_person - furthest, 1.0))

    edges, sustained, single = np.zeros((3, *WAYS.shape))
    typical, needed = np.zeros((2, 2))
    sustained += least
    for windows, window_units, stretches, stretch_units in strata:
        margin = np.maximum(least, _EXTREME_CLASS_SHARE * _quantile(stretches, 0.5))
        edge, excess = _edge(stretches, stretch_units, _STRETCH_QUANTILE)
        margin = np.maximum(margin, excess)
        edges, sustained = np.maximum(edges, edge), np.maximum(sustained, edge + margin)
        edge, excess = _edge(stretches[..., AMPLITUDE], stretch_units, _GAIN_QUANTILE)
        typical, needed = np.maximum(typical, edge), np.maximum(needed, edge + excess)
        edge, excess = _edge(windows, window_units, _WINDOW_QUANTILE)
        single = np.maximum(single, edge + np.maximum(margin, excess))

    # No margin reaches more than half way to white noise, or to the same people at a wrong gain.
    edge = edges[1, FLATNESS]
    gap = WHITE_FLATNESS - (centre.usual + edges[1])[FLATNESS]
    if gap > _LEAST_MARGIN / 2:
        sustained[1, FLATNESS] = min(sustained[1, FLATNESS], edge + max(gap / 2, _LEAST_MARGIN))
    amplitudes = sustained[:, AMPLITUDE]
    if (gap := np.log(_WRONG_GAIN) - typical.sum()) > 0:
        half_way = np.maximum(typical + max(gap / 2, _LEAST_MARGIN), needed)
        amplitudes = np.minimum(amplitudes, half_way.clip(min=new_person * spread[AMPLITUDE]))
    sustained[:, AMPLITUDE] = amplitudes.clip(min=np.log(_WRONG_GAIN) / 2)
    sustained[~WAYS.astype(bool)] = np.inf
    return sustained, np.maximum(single, sustained)


def _strata(labels: Array) -> Iterator[Array]:
    if labels.ndim == 1:
        yield from grouped(labels)
        return
    for target in labels.T:
        yield from grouped(np.digitize(target, np.linspace(target.min(), target.max(), 6)[1:-1]))


def _stretches(values: Array, metadata: WindowMetadata) -> tuple[Array, Array]:
    """Cut each recording's windows into stretches of about half a minute. Return the distances of
    their medians, and a window of each."""
    numbers = np.empty(len(values), dtype=int)
    taken = 0
    for index in grouped(metadata.recording):
        times = metadata.stop[index]
        count = min(max(round(np.ptp(times) / SUSTAINED_SECONDS), 1), len(index))
        numbers[index[np.argsort(times)]] = taken + np.arange(len(index)) * count // len(index)
        taken += count
    medians = pd.DataFrame(values).groupby(numbers).median().to_numpy()
    return medians[:, np.newaxis] * SIDES, np.unique(numbers, return_index=True)[1]


def _edge(distances: Array, units: Array, share: float) -> tuple[Array, Array]:
    """Return the distance that holds this share, and by how much that of the other units must be
    widened to hold the same share of held-out ones."""
    folds = grouped(np.unique(units, return_inverse=True)[1] % _HELD_OUT_FOLDS)
    edge = _quantile(distances, share)
    if len(folds) < 2:
        return edge, np.zeros_like(edge)
    excess = [
        distances[fold] - _quantile(np.delete(distances, fold, axis=0), share) for fold in folds
    ]
    return edge, _quantile(np.concatenate(excess), share)


def _quantile(values: Array, share: float) -> Array:
    return np.asarray(np.sort(values, axis=0)[round(share * (len(values) - 1))])
