"""The probability that an event is pathological, by naive Bayes against a reference set.

Weiss et al. (US 12,390,143) compare each event with an unpublished database. A reference here is
that database's sums, so that one patient after another can be added to it.

Method: Probability that a ripple is pathological
-------------------------------------------------
The probability comes from naive Bayes on an event's kind, duration, power, frequency and phases,
with even odds beforehand. The `verdict` is `undetermined` unless one side reaches the criterion
`probability`, 0.6.

**The default reference set was fitted to no data, and is unvalidated**: the patent does not publish
its database. It follows the patent's directions:

- A ripple half-way up a slow or delta wave (trough-peak): About 0.8. On the rise of any wave, it is
  never `physiological`.
- A ripple half-way down (peak-trough): About 0.2.
- A ripple near a peak or a trough, or on no wave: About 0.5, so `undetermined`.
- A fast or a false ripple, or one on a spike: About 0.75.

Phases are of the signal as recorded, and the patent's are of referential depth electrodes. A
bipolar pair can turn the rise into the fall, so fit a reference set of your own for pairs.

Format: Reference set for ripples
---------------------------------
`detect hfo --onset-zone CONTACTS --save-reference FILE` writes a JSON file, and adds to the set
that `--reference` names. Events inside the zone count as pathological, and a set needs 10 on each
side. A run never judges by what it has just added, and refuses a reference that holds its
recording. Keep to one montage and kind of electrode, as power and phase depend on both.

The file holds no signal and no names. The first axis of each array is other tissue, and then the
onset zone.

- `format`: 1.
- `kinds`: the number of events of each kind.
- `moments`: for each kind, the sums of the logarithm of duration, power and frequency, and of its
  square.
- `phases`: a histogram of 12 bins for each slower wave.
- `recordings`: the digests of the recordings that were added.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field
from scipy import special, stats

from features.arrays import Array
from features.epilepsy.coupling import WAVES, transitions
from features.epilepsy.kinds import HFO_KINDS, MUSCLE, kinds_of
from features.errors import InputError

FORMAT = 1
MEASURES = ("duration", "power", "frequency")
PATHOLOGICAL, PHYSIOLOGICAL, UNDETERMINED = "pathological", "physiological", "undetermined"
MIN_PROBABILITY = 0.6
_PHASE_BINS = 12
_MIN_EVENTS = 10
_PRIOR_EVENTS = 2.0
_PHASE_LOG_ODDS = {"slow": 2.0, "delta": 2.0, "theta": 1.0, "spindle": 1.0}
"""Of the default reference, half-way up a wave. The patent's finding is firmest on slow ones."""
_SHAPES = {
    "kinds": (2, len(HFO_KINDS)),
    "moments": (2, len(HFO_KINDS), len(MEASURES), 2),
    "phases": (2, len(WAVES), _PHASE_BINS),
}
_Count = Annotated[float, Field(ge=0, lt=1e15)]
_Sum = Annotated[float, Field(gt=-1e15, lt=1e15)]


class _StoredForm(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    version: Literal[1] = Field(alias="format")
    kinds: list[list[_Count]] = Field(alias="kinds")
    moments: list[list[list[list[_Sum]]]] = Field(alias="moments")
    phases: list[list[list[_Count]]] = Field(alias="phases")
    recordings: list[str] = Field(alias="recordings")


@dataclass(frozen=True, eq=False)
class Reference:
    """The first axis of each array is the class: other tissue, and then the onset zone."""

    kinds: Array
    """The number of events of each kind."""
    moments: Array
    """For each kind and measure, the sum of its logarithm and of that squared."""
    phases: Array
    """A histogram for each wave."""
    recordings: list[str]
    """The digests of what it was fitted to."""

    @classmethod
    def empty(cls) -> Self:
        return cls(**{name: np.zeros(shape) for name, shape in _SHAPES.items()}, recordings=[])

    @classmethod
    def unvalidated(cls) -> Self:
        """Chosen in the directions that the patent reports, and never fitted or tested.

        In the onset zone more ripples ride on spikes, are false or fast, and come between a trough
        and a peak; and those on spikes are stronger and faster. Any other ripple says next to
        nothing by its kind, nor by a phase near a peak or a trough.
        """
        kinds = np.array([[30, 520, 410, 10, 30], [90, 440, 350, 30, 90]], dtype=float)
        means = np.log(np.broadcast_to([0.05, 50.0, 120.0], _SHAPES["moments"][:-1]))
        means[1, 0] += [0.0, 0.7, 0.08]
        variances = np.array([0.5, 1.8, 0.3]) ** 2
        moments = np.stack([means, means**2 + variances], axis=-1) * kinds[..., None, None]
        rising = -np.sin(2 * np.pi * (np.arange(_PHASE_BINS) + 0.5) / _PHASE_BINS)
        log_odds = np.outer([_PHASE_LOG_ODDS[wave] for wave in WAVES], rising**3)
        phases = 200 * np.exp(np.multiply.outer([-0.5, 0.5], log_odds))
        return cls(kinds, moments, phases, [])

    @classmethod
    def of(cls, stored: Any) -> Self:
        """The inverse of `stored`."""
        version = stored.get("format") if isinstance(stored, Mapping) else None
        if isinstance(version, int) and version > FORMAT:
            raise InputError("This reference set is from a later cortiscope. Upgrade it.")
        try:
            form = _StoredForm.model_validate(stored)
            kinds, moments, phases = map(np.array, (form.kinds, form.moments, form.phases))
            if (kinds.shape, moments.shape, phases.shape) != tuple(_SHAPES.values()):
                raise ValueError("an array has another shape")
        except ValueError as error:
            raise InputError(
                "This is not a reference set. Make one with --save-reference."
            ) from error
        return cls(kinds, moments, phases, form.recordings)

    def stored(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "kinds": self.kinds.tolist(),
            "moments": self.moments.tolist(),
            "phases": self.phases.tolist(),
            "recordings": list(self.recordings),
        }

    def extended(self, events: pd.DataFrame, inside: Array, recording: str) -> Self:
        """Add events, of which those `inside` the onset zone are taken for pathological."""
        kinds, moments, phases = (getattr(self, name).copy() for name in _SHAPES)
        usable, kind, logs = _kinds_and_log_measures(events)
        group = inside[usable].astype(int)
        np.add.at(kinds, (group, kind), 1)
        np.add.at(moments, (group, kind), np.stack([logs, logs**2], axis=-1))
        for index, wave in enumerate(WAVES):
            known, bins = _binned(events[usable], wave)
            np.add.at(phases[:, index], (group[known], bins), 1)
        return type(self)(kinds, moments, phases, [*self.recordings, recording])

    def check_usable(self) -> None:
        outside, inside = self.kinds.sum(axis=1)
        if min(inside, outside) < _MIN_EVENTS:
            raise InputError(
                f"The reference set has {inside:g} events inside the onset zone and {outside:g} "
                f"outside, and needs {_MIN_EVENTS} of each. Add more recordings to it."
            )

    def probability(self, events: pd.DataFrame) -> Array:
        """The classes count as equally likely beforehand. Muscle has no probability."""
        usable, kind, logs = _kinds_and_log_measures(events)
        shares = (self.kinds + 1) / (self.kinds + 1).sum(axis=1, keepdims=True)
        evidence = np.log(shares[:, kind])
        # Each class's mean is drawn towards that of both, and they share a variance: with separate
        # variances, the broader class would claim every outlier.
        counts = self.kinds[..., np.newaxis]
        total = np.maximum(counts.sum(axis=0), 1)
        centre = self.moments[..., 0].sum(axis=0) / total
        means = (self.moments[..., 0] + _PRIOR_EVENTS * centre) / (counts + _PRIOR_EVENTS)
        scatter = (self.moments[..., 1] - self.moments[..., 0] ** 2 / np.maximum(counts, 1)).sum(0)
        sds = np.sqrt((np.maximum(scatter, 0) + _PRIOR_EVENTS * 0.25) / (total + _PRIOR_EVENTS))
        evidence += stats.t.logpdf(logs, 5, means[:, kind], sds[kind]).sum(axis=-1)
        before, after = (np.roll(self.phases, shift, axis=-1) for shift in (-1, 1))
        around = (before + 2 * self.phases + after) / 4
        densities = (around + 1) / np.sum(around + 1, axis=-1, keepdims=True)
        for index, wave in enumerate(WAVES):
            known, bins = _binned(events[usable], wave)
            evidence[:, known] += np.log(densities[:, index, bins])
        probability = np.full(len(events), np.nan)
        probability[usable] = special.expit(evidence[1] - evidence[0])
        return probability

    def verdicts(self, events: pd.DataFrame, probability: Array, least: float) -> Array:
        """Name each event by the class whose probability is `least` or more, if either's is.

        By the default reference, no ripple on the rise of any wave is physiological.
        """
        physiological = probability <= 1 - least
        if not self.recordings:
            phases = events[[f"{wave}_phase" for wave in WAVES]].to_numpy(float)
            physiological &= ~(phases >= 180).any(axis=1)
        verdicts = [PATHOLOGICAL, PHYSIOLOGICAL]
        return np.select([probability >= least, physiological], verdicts, UNDETERMINED)


def add_pathological_probability(
    events: pd.DataFrame, reference: Reference | None = None, least: float = MIN_PROBABILITY
) -> pd.DataFrame:
    """Add the phase cluster on the slowest wave that each event rode on, and the verdict."""
    clusters = np.full(len(events), None, dtype=object)
    for wave in reversed(WAVES):
        known = events[f"{wave}_phase"].notna().to_numpy()
        clusters[known] = transitions(events[f"{wave}_phase"].to_numpy()[known])
    reference = reference or Reference.unvalidated()
    probability = reference.probability(events)
    verdicts = reference.verdicts(events, probability, least)
    return events.assign(phase_cluster=clusters, pathological=probability, verdict=verdicts)


def _kinds_and_log_measures(events: pd.DataFrame) -> tuple[Array, Array, Array]:
    kinds = kinds_of(events)
    usable = kinds != MUSCLE
    codes = np.array([HFO_KINDS.index(kind) for kind in kinds[usable]], dtype=int)
    return usable, codes, np.log(events.loc[usable, list(MEASURES)].to_numpy(float))


def _binned(events: pd.DataFrame, wave: str) -> tuple[Array, Array]:
    phases = events[f"{wave}_phase"].to_numpy(float)
    known = np.isfinite(phases)
    return known, (phases[known] / 360 * _PHASE_BINS).astype(int) % _PHASE_BINS
