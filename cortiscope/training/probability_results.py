"""Mapping a run's held-out probabilities, and measuring whether they mean what they say.

Method: Scaling of probabilities
--------------------------------
A run of classes scales the model's log odds by one factor, which is fitted to its held-out
predictions and stored in the predictor. In `predictions.csv`, each person's factor is fitted to the
other people; with one person, to the other sessions or blocks.

- **The factor changes no prediction**, and is never negative. For a model at chance it goes towards
  0.
- **It stays 1 until the evidence is clear**, counted in people and trials. A factor that differs
  between held-out people costs the pooled AUC [a little](../benchmarks.md#probabilities), so the
  test against chance takes the model's own outputs.
- **The classes are taken to be equally common**, as the numbers of patients and controls, or the
  lengths of their recordings, were your choice. For other shares, multiply each `p_<class>` by its
  class's share, and divide by the sum.
- **Uneven classes that follow each other within recordings**, such as sleep stages or oddball
  targets, get their shares in training instead: partly from a ratio of 1.5, and wholly from 3.
  `prediction` still counts them equally, so a target that is one event in ten is predicted from a
  probability of about 0.1.
- It comes after any smoothing. Words keep their own threshold, and discovered states have no labels
  to fit it to. With both `test` and `refit=false` nothing is held out, so there is no factor.

`train` and `evaluate` draw the reliability curve, and write these to `metrics.json`, from the
windows of `predictions.csv`:

- `calibration_error`: The mean gap between the highest probability and how often that class was
  right, in ten bins of equal width.
- `brier`: The probabilities' mean squared error: of one of two classes, or summed over more.
- `probabilities`: The predictor's `scale` and `prevalence`, the `error_before` them, and the
  `error_from_noise` that right probabilities would show with so few people.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.probabilities import ProbabilityMap, fit_maps, scaled, with_prevalence
from decoders.statistics import reliability
from features.arrays import Array, balanced_weights


class Mapped(NamedTuple):
    """A model's (windows, classes) probabilities, before and after their maps."""

    before: Array | None
    """None in an evaluation."""
    outputs: Array
    """Scaled, with the classes taken as equally common. The highest is the prediction."""
    prevalence: Array | list[float] | None
    """For each window, or for all."""
    final: ProbabilityMap | None
    """The predictor's. Those of earlier releases have none."""

    @classmethod
    def held_out(
        cls, outputs: Array, examples: Examples, groups: Array, trained_only: Array
    ) -> Self:
        """Map each group's outputs by a fit to those of the other groups. See `fit_maps`."""
        maps = fit_maps(outputs, examples.labels, examples.metadata, groups, trained_only)
        return cls(outputs, scaled(outputs, maps.scales), maps.prevalences, maps.final)

    @classmethod
    def by(cls, decoder: Decoder, outputs: Array) -> Self:
        """`outputs` are the decoder's, which has applied its scale."""
        return cls(None, outputs, decoder.prevalence, decoder.probability_map)

    @property
    def written(self) -> Array:
        """As predictions.csv has them."""
        return with_prevalence(self.outputs, self.prevalence)

    def on(self, decoder: Decoder) -> Decoder:
        return replace(decoder, probability_map=self.final)


@dataclass(frozen=True, eq=False)
class ProbabilityScores:
    """Of windows, whatever the unit of the run's scores. The curves are the first repeat's."""

    repeats: list[Mapped]
    labels: Array
    groups: Array
    seed: int

    @property
    def first(self) -> Mapped:
        return self.repeats[0]

    @cached_property
    def error(self) -> float:
        return self._mean(reliability.calibration_error)

    @cached_property
    def brier(self) -> float:
        return self._mean(reliability.brier_score)

    @property
    def error_before(self) -> float | None:
        before = [repeat.before for repeat in self.repeats if repeat.before is not None]
        errors = [reliability.calibration_error(self.labels, outputs) for outputs in before]
        return float(np.mean(errors)) if errors else None

    @cached_property
    def curve(self) -> reliability.Reliability:
        """Of the likeliest class."""
        stated, right = reliability.of_likeliest(self.labels, self.first.written)
        return reliability.reliability(stated, right, self.groups, self.seed)

    def class_curve(self, label: int) -> reliability.Reliability:
        """With the classes as common as the probabilities take them to be."""
        weights = balanced_weights(self.labels) if self.first.prevalence is None else 1.0
        stated = self.first.written[:, label]
        return reliability.reliability(
            stated, self.labels == label, self.groups, self.seed, weights
        )

    def metrics(self, names: list[str]) -> dict[str, Any]:
        final = self.first.final
        shares = final and final.prevalence and dict(zip(names, final.prevalence, strict=True))
        return {
            "calibration_error": self.error,
            "brier": self.brier,
            "probabilities": {
                "scale": final.scale if final else None,
                "prevalence": shares,
                "error_before": self.error_before,
                "error_from_noise": self.curve.noise,
            },
        }

    def _mean(self, score: Any) -> float:
        return float(np.mean([score(self.labels, repeat.written) for repeat in self.repeats]))
