"""The one place that chooses how each member of a decoder is explained.

Method: Explaining each kind of model
-------------------------------------
- An envelope network, or the speech network's envelope front end, is read by [the
  patterns](#patterns) of its branches. It can be flagged for muscle, the eyes, the mains or a bad
  channel.
- Covariances in their tangent space are read by [the sources of each
  band](#patterns-of-covariances), and can be flagged for muscle, the eyes or a bad channel.
- BAFs or band powers that tell classes apart are read by [each feature's
  correlation](#importance-of-features) with the output, and can be flagged for muscle or the eyes.
- Anything else is read by [occlusion](#occlusion), and can be flagged for muscle or the eyes.

The last two flag only scalp channels. A flag goes into the finding, into `flags` in `metrics.json`,
and onto the predictor's card.

- After signal steps, patterns and shares are of the signal that the extractor reads. Blinks that
  `EyeRegression` removed are not in them.
- Joined extractors are each read back if they can be. If one cannot, as with `model=oscillations
  model.with_baf=true`, the whole chain is also occluded. A flag from either counts.
- Each member of an ensemble is explained by itself, at its own rate, in sections that begin with
  its number. `metrics.json` has an entry for each under `members`. A member's flags count only if
  the interval of its own held-out score lies above chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from decoders.decoder import Decoder, Member
from decoders.examples import Examples
from decoders.explain.branches import BranchExplanation, explain_branches, has_branches
from decoders.explain.covariances import (
    CovarianceExplanation,
    explain_covariances,
    in_tangent_space,
)
from decoders.explain.features import FeatureExplanation, band_extractors, explain_features
from decoders.explain.flags import Flag, Sensors
from decoders.explain.occlusion import Occlusion, explain_by_occlusion
from decoders.folds import Fold, Split
from decoders.inference import decode
from decoders.preprocessing import Sampling
from decoders.statistics.scores import CHANCE, headline, interval, resampled, scores, subject_means
from features.baf.projection import Projection
from features.sleep.eyes_and_chin import EyeAndChinMeasures
from features.spectral.lines import LineStrengths

MATTERING_WEIGHT = 0.15
"""Of the members that a model chose, those with less weight are scored, but not read back."""


@dataclass(frozen=True, eq=False)
class MemberExplanation:
    """All of it is about the signal that the member's extractor reads, after its signal steps."""

    name: str
    """Its family, if the model chose its members."""
    description: str
    sampling: Sampling
    weight: float
    """In the ensemble's mean; 1 for a lone member."""
    score: float
    """Its held-out AUC or correlation by itself, in an ensemble."""
    may_beat_chance: bool
    """Whether its score may be above chance. What it follows by chance is no cause for a flag."""
    branches: BranchExplanation | None = None
    features: FeatureExplanation | None = None
    covariances: CovarianceExplanation | None = None
    occlusion: Occlusion | None = None
    bases: Sequence[Projection] = ()
    """Of its BAFs."""
    intended: Sequence[str] = ()
    """`eyes` or `muscle`, if the model is given their channels to read. They are then no flag."""
    reads_lines: bool = False
    """Whether it reads only narrow spectral lines, which neither the eyes nor muscle make."""

    @property
    def is_read_back(self) -> bool:
        return any((self.branches, self.features, self.covariances, self.occlusion))

    @property
    def flags(self) -> list[Flag]:
        """A lone network's flags stand even at chance, since its report shows its branches."""
        if not self.may_beat_chance:
            return self.branches.flags if self.branches and self.weight == 1 else []
        parts = (self.branches, self.features, self.covariances, self.occlusion)
        flags = (flag for part in parts if part for flag in part.flags)
        return [flag for flag in flags if flag.kind not in self.intended]


def explain_members(
    final: Decoder,
    of_folds: Sequence[Decoder],
    outer: Split,
    examples: Examples,
    sensors: Sensors,
    may_be_above_chance: bool,
    seed: int,
    by_subject: bool = False,
) -> list[MemberExplanation]:
    """`final` was fitted on all the examples, and each of `of_folds` on its fold of `outer`.

    With `by_subject`, a member's score is that of each subject's mean output.
    """
    explanations = []
    body = final.extractor_of(EyeAndChinMeasures)
    read = {"eyes": body.eyes, "muscle": body.chin} if body else {}
    intended = [kind for kind, channels in read.items() if channels]
    for number, (member, weight) in enumerate(zip(final.members, final.weights, strict=True)):
        members, folds = [], []
        for decoder, fold in zip(of_folds, outer.folds, strict=True):
            if counterpart := _counterpart(decoder, member, number):
                members.append(counterpart)
                folds.append(fold)
        score = np.nan
        clears_chance = len(final.members) == 1
        if members and len(final.members) > 1:
            score, clears_chance = _alone(members, folds, outer, examples, by_subject, seed)
        explanation = MemberExplanation(
            name=member.name,
            description=member.description,
            sampling=examples.at_rate(member.sampling).sampling,
            weight=weight,
            score=score,
            may_beat_chance=may_be_above_chance and clears_chance,
            intended=intended,
            reads_lines=isinstance(member.extractor, LineStrengths),
        )
        if members and (not member.name or round(weight, 2) >= MATTERING_WEIGHT):
            explanation = _read_back(explanation, member, members, folds, examples, sensors, seed)
        explanations.append(explanation)
    return explanations


def _counterpart(decoder: Decoder, member: Member, number: int) -> Member | None:
    if not member.name:
        return decoder.members[number]
    return next((other for other in decoder.members if other.name == member.name), None)


def _read_back(
    explanation: MemberExplanation,
    member: Member,
    of_folds: Sequence[Member],
    folds: Sequence[Fold],
    examples: Examples,
    sensors: Sensors,
    seed: int,
) -> MemberExplanation:
    validation = (of_folds, folds, examples, sensors)
    readable = {} if examples.continuous else band_extractors(member)
    branches = explain_branches(member, *validation) if has_branches(member) else None
    covariances = explain_covariances(member, *validation) if in_tangent_space(member) else None
    is_read = branches or covariances or len(readable) == len(member.extractors)
    occlusion = None if is_read else explain_by_occlusion(*validation, seed)
    if occlusion and explanation.reads_lines:
        occlusion = replace(occlusion, artefacts={})
    return replace(
        explanation,
        branches=branches,
        features=explain_features(member, *validation) if readable else None,
        covariances=covariances,
        occlusion=occlusion,
        bases=[part for part in member.extractors if isinstance(part, Projection)],
    )


def _alone(
    of_folds: Sequence[Member],
    folds: Sequence[Fold],
    outer: Split,
    examples: Examples,
    by_subject: bool,
    seed: int,
) -> tuple[float, bool]:
    """Return one member's held-out AUC or correlation, and whether its interval clears chance."""
    decoded = (
        decode(Decoder([member]), examples.apart_from(train), test).outputs
        for member, (train, test) in zip(of_folds, folds, strict=True)
    )
    outputs, index = np.concatenate([*decoded]), np.concatenate([fold.test for fold in folds])
    labels = examples.labels[index]
    groups = outer.groups[index]
    key = headline(examples.labels)
    within = examples.correlated_within[index]
    samples = resampled(labels, outputs, groups, seed, within)[key]
    clears_chance = interval(samples, len(np.unique(groups)))[0] > CHANCE[key]
    if by_subject:
        outputs, first = subject_means(outputs, examples.metadata.subject[index])
        labels, within = labels[first], within[first]
    return scores(labels, outputs, within)[key], bool(clears_chance)
