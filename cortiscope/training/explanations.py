"""What a run says of its decoder: artefact flags, their remedy, metrics and `patterns.npz`.

Format: Patterns file
---------------------
In `patterns.npz` of a network, the rows are the branches, in the report's order.

- `channels`, `freqs`: The channels' names, and the frequencies in Hz.
- `spatial`, `spectral`: The patterns, as branches × channels and branches × freqs.
- `spatial_weights`, `spatial_naive`, `spatial_sensitivity`: The other readings, and likewise
  `spectral_*`.
- `importance`, `stability`, `flags`: As in the report's table.
- `branch`: Each row's place in the network.
- `channel_sd`, `input_spectrum`: The SDs and the mean spectrum of the preprocessed input.
- `targets`, `by_target`: For continuous targets: their names, and the importance as branches ×
  targets.
- `member`: For an ensemble: the number of its first network, from 1. The keys of a further one
  begin with its number, as in `member3_spatial`.

For covariances the rows are sources, and the one that follows the output most closely comes first.

- `channels`, `freqs`, `channel_sd`: The channels' names, the frequencies in Hz, and each channel's
  SD.
- `spatial`, `spatial_weights`: The source's SD at each channel, and the filter that gives it.
- `spectral`, `bands`: Each frequency's share of its power, and its band's edges.
- `correlation`, `outputs`, `importance`: Its correlation with that class's log odds or that target,
  and the size of that.
- `flags`: As in the report.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cortiscope.io.layouts import ChannelLayout, layout_of, sensors_of
from cortiscope.io.progress import track
from cortiscope.io.run_files import PATTERNS
from cortiscope.sources.decoding import inputs_of
from cortiscope.sources.dipoles import DipoleFits, dipoles_of
from cortiscope.sources.lead_field import lead_of_study
from cortiscope.sources.space import SourceSpace
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.study import Study
from cortiscope.training.config import TrainConfig
from decoders.chain import Fit
from decoders.cleaning import removals
from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.explain.branches import BranchExplanation, branches_of_shuffle
from decoders.explain.covariances import CovarianceExplanation
from decoders.explain.explainers import MemberExplanation, explain_members
from decoders.explain.features import FeatureExplanation
from decoders.explain.flags import EYE_HZ, NEAR_MUSCLE_HZ, Flag, Sensors
from decoders.explain.occlusion import Importance, Occlusion
from decoders.folds import Split
from decoders.preprocessing import Pipeline
from decoders.statistics.scores import headline
from features.arrays import Array
from features.errors import warn


@dataclass(frozen=True, eq=False)
class Explanations:
    members: list[MemberExplanation]
    """One for each member of an ensemble, and else just one."""
    dipoles: dict[int, DipoleFits]
    """The places of each member's branches, if the run has a forward model."""
    source_space: SourceSpace | None
    """If the inputs are source time courses."""
    retrain_with: list[str]
    """The settings that leave out what is flagged."""
    cleaned: list[str]
    """The artefacts that were removed from the signal."""
    test_with: list[str]
    """The setting that also removes what is flagged, if the montage allows it."""
    above_chance: bool
    scored_by: str
    """The unit of each member's own score. All other scores here are by window."""
    cohort: Cohort
    layout: ChannelLayout
    sensors: Sensors
    positive: str | None = None
    """The class to be found."""

    @property
    def flags(self) -> list[str]:
        """The kinds of artefact that the decoder may rely on, such as `eyes` or `muscle`."""
        return _kinds([flag for member in self.members for flag in member.flags])

    @property
    def has_branches(self) -> bool:
        return any(member.branches for member in self.members)

    def metrics(self) -> dict[str, Any]:
        """Return keys of metrics.json. Those of an ensemble's members lie under `members`."""
        metrics: dict[str, Any] = {"flags": self.flags, "retrain_with": self.retrain_with}
        if self.test_with:
            metrics["test_with"] = self.test_with
        if len(self.members) == 1:
            return metrics | self._member_metrics(0)
        members = [
            {"member": number + 1, "weight": member.weight, "flags": _kinds(member.flags)}
            | ({"name": member.name} if member.name else {})
            | {headline(self.cohort.examples.labels): member.score}
            | self._member_metrics(number)
            for number, member in enumerate(self.members)
        ]
        return metrics | {"members": members}

    def files(self) -> dict[str, bytes]:
        channels, examples = self.layout.names, self.cohort.examples
        arrays: dict[str, Any] = {}
        for number, member in enumerate(self.members):
            if member.branches:
                patterns = _pattern_arrays(member.branches, channels, examples)
            elif member.covariances:
                patterns = _source_arrays(member.covariances, channels, examples)
            else:
                continue
            if number in self.dipoles:
                patterns |= self.dipoles[number].arrays()
            if len(self.members) > 1:
                patterns["member"] = np.array(number + 1)
            prefix = f"member{number + 1}_" if arrays else ""
            arrays |= {prefix + key: array for key, array in patterns.items()}
        if not arrays:
            return {}
        np.savez_compressed(buffer := io.BytesIO(), **arrays)
        return {PATTERNS: buffer.getvalue()}

    def _member_metrics(self, number: int) -> dict[str, Any]:
        member, channels = self.members[number], self.layout.names
        metrics: dict[str, Any] = {}
        if member.branches:
            metrics |= _branch_metrics(member.branches, channels, self.dipoles.get(number))
        if member.features and member.features.artefacts:
            metrics["suspects"] = _artefact_metrics(member.features, channels)
        if member.covariances:
            metrics |= _source_metrics(member.covariances, channels, self.cohort.examples)
        if member.occlusion:
            metrics["occlusion"] = _occlusion_metrics(member.occlusion, channels)
        return metrics


def explain(
    decoder: Decoder,
    of_folds: Sequence[Decoder],
    fit: Fit,
    cohort: Cohort,
    outer: Split,
    pipeline: Pipeline,
    study: Study,
    config: TrainConfig,
    *,
    positive: str | None,
    above_chance: bool,
    may_be_above_chance: bool,
) -> Explanations:
    """`fit` gave `decoder` from the whole cohort, and `of_folds` from the folds of `outer`.

    The last two are the verdict on the run's held-out score.
    """
    examples = cohort.examples
    channels = inputs_of(study, pipeline)
    seed = config.seed
    sensors = sensors_of(channels, pipeline.inputs)
    if pipeline.sources:  # A time course is no electrode that could be bad.
        sensors = sensors._replace(electrodes={})
    by_subject = config.score_by != "window" or (examples.continuous and examples.one_label_each)
    members = explain_members(
        decoder, of_folds, outer, examples, sensors, may_be_above_chance, seed, by_subject
    )
    dipoles = {}
    forward = config.data.get("forward")
    if networks := {n: member.branches for n, member in enumerate(members) if member.branches}:
        if pipeline.sources:
            warn("With data.sources, no branch can be flagged for the eyes or a bad channel.")
        rng = np.random.default_rng(seed)
        shuffles = [
            branches_of_shuffle(fit, examples, outer, number, rng, seed)
            for number in track(
                range(config.shuffles), "Training on shuffled labels", config.shuffles
            )
        ]
        for number, branches in networks.items():
            shuffled = replace(branches, shuffled=[shuffle[number] for shuffle in shuffles])
            members[number] = replace(members[number], branches=shuffled)
            if placed := dipoles_of(branches.patterns.spatial, study, pipeline, config.data):
                dipoles[number] = placed
    return Explanations(
        members=members,
        dipoles=dipoles,
        source_space=lead_of_study(study, pipeline, forward).space if pipeline.sources else None,
        retrain_with=_remedy(members, config),
        cleaned=config.clean or [],
        test_with=_cleaning_for(members, config.clean or [], examples, study),
        above_chance=above_chance,
        scored_by=config.score_by,
        cohort=cohort,
        layout=layout_of(channels, pipeline.inputs),
        sensors=sensors,
        positive=positive,
    )


def _kinds(flags: Sequence[Flag]) -> list[str]:
    return list(dict.fromkeys(flag.kind for flag in flags))


def _cleaning_for(
    members: Sequence[MemberExplanation], cleaned: list[str], examples: Examples, study: Study
) -> list[str]:
    has_eog = all(any(each.type == "eog" for each in file.channels) for file in study.recordings)
    if has_eog and "eog" not in examples.channel_types:
        examples = replace(examples, auxiliary_types=("eog",))
    flagged = {flag.kind for member in members for flag in member.flags} - {*cleaned}
    rates = [examples.at_rate(rate) for rate in range(1 + len(examples.other_samplings))]
    added = [step.artefact for step in removals([*flagged]) if not any(map(step.obstacle, rates))]
    return [f"clean=[{','.join(sorted([*cleaned, *added]))}]"] if added else []


def _remedy(members: Sequence[MemberExplanation], config: TrainConfig) -> list[str]:
    """Narrow the model's band if that bounds all that it reads, and else filter the data."""
    flags = [flag for member in members for flag in member.flags]
    features = members[0].features if len(members) == 1 and not members[0].occlusion else None
    if features is None or not {"min_frequency", "max_frequency"} <= config.model.keys():
        return _data_overrides(flags, config.data)
    settings = []
    if "eyes" in _kinds(flags) and features.edges.max() > EYE_HZ:
        settings.append(f"model.min_frequency={EYE_HZ:g}")
    if "muscle" in _kinds(flags) and features.edges.min() < NEAR_MUSCLE_HZ:
        settings.append(f"model.max_frequency={NEAR_MUSCLE_HZ:g}")
    return settings


def _data_overrides(flags: Sequence[Flag], data: dict[str, Any]) -> list[str]:
    """Return the settings that leave out what is flagged, with what is left out already."""
    settings = []
    if bands := [band for flag in flags for band in flag.bands]:
        before = np.reshape(data.get("bandstop") or [], (-1, 2)).tolist()
        texts = (f"[{low:g},{high:g}]" for low, high in sorted([*map(tuple, before), *bands]))
        settings.append(f"data.bandstop=[{','.join(dict.fromkeys(texts))}]")
    if channels := [name for flag in flags for name in flag.channels]:
        names = map(str, [*np.ravel(data.get("exclude") or []).tolist(), *channels])
        texts = (name if name.isidentifier() else repr(name) for name in names)
        settings.append(f"data.exclude=[{','.join(dict.fromkeys(texts))}]")
    return settings


def _branch_metrics(
    branches: BranchExplanation, channels: Sequence[str], dipoles: DipoleFits | None
) -> dict[str, Any]:
    patterns = branches.patterns
    rows: list[dict[str, Any]] = [
        {
            "importance": float(branches.importance[row]),
            "share": float(branches.share[row]),
            "matters": bool(branches.matters[row]),
            "twin_of": int(first) if first != row else None,
            "stability": float(branches.stability[row]),
            "found_in_folds": int(branches.found_in[row]),
            "peak": float(patterns.peaks[row]),
            "band": patterns.bands[row].tolist(),
            "channel": channels[patterns.strongest[row]],
            "flags": branches.flag_kinds(row),
        }
        for row, first in enumerate(branches.twin_of)
    ]
    if dipoles:
        for row, position, goodness in zip(rows, dipoles.positions, dipoles.goodness, strict=True):
            row |= {"position": position.round(1).tolist(), "goodness_of_fit": float(goodness)}
    recurrence = {
        "folds": branches.recurrence(branches.folds),
        "shuffled": branches.recurrence(branches.shuffled),
    }
    return {"branches": rows, "recurrence": recurrence, "epochs": branches.epochs}


def _source_metrics(
    covariances: CovarianceExplanation, channels: Sequence[str], examples: Examples
) -> dict[str, Any]:
    sources = [
        {
            "band": list(covariances.bands[source.band]),
            "channel": channels[source.channel],
            "output": examples.classes[source.output],
            "correlation": source.correlation,
            "matters": covariances.matters(source),
            "flags": _kinds(source.flags),
        }
        for source in covariances.sources
    ]
    return {"sources": sources}


def _source_arrays(
    covariances: CovarianceExplanation, channels: Sequence[str], examples: Examples
) -> dict[str, Array]:
    sources = covariances.sources
    return {
        "channels": np.array(channels),
        "freqs": covariances.freqs,
        "channel_sd": covariances.channel_sd,
        "spatial": np.array([source.pattern for source in sources]),
        "spectral": np.array([source.spectrum for source in sources]),
        "spatial_weights": np.array([source.weights for source in sources]),
        "importance": np.abs([source.correlation for source in sources]),
        "correlation": np.array([source.correlation for source in sources]),
        "bands": np.array([covariances.bands[source.band] for source in sources]),
        "outputs": np.array([examples.classes[source.output] for source in sources]),
        "flags": np.array([", ".join(_kinds(source.flags)) for source in sources]),
    }


def _artefact_metrics(features: FeatureExplanation, channels: Sequence[str]) -> dict[str, Any]:
    return {
        artefact.kind: {
            "feature": features.name_of(artefact, channels),
            "correlation": artefact.correlation,
            "auc_without": artefact.auc_without,
        }
        for artefact in features.artefacts
    }


def _occlusion_metrics(occlusion: Occlusion, channels: Sequence[str]) -> dict[str, Any]:
    def listing(parts: dict[str, Importance]) -> dict[str, dict[str, float]]:
        return {
            name: {
                "share": part.share,
                "error": part.error,
                "score": part.score,
                "score_without": part.score_without,
            }
            for name, part in parts.items()
        }

    return {
        "windows": occlusion.windows,
        "channels": listing(dict(zip(channels, occlusion.channels, strict=True))),
        "bands": listing(occlusion.bands),
        "artefacts": listing(occlusion.artefacts),
    }


def _pattern_arrays(
    branches: BranchExplanation, channels: Sequence[str], examples: Examples
) -> dict[str, Array]:
    patterns = branches.patterns
    rows = range(len(branches.order))
    arrays = {
        "channels": np.array(channels),
        "freqs": patterns.freqs,
        "channel_sd": patterns.channel_sd,
        "input_spectrum": patterns.input_spectrum,
        "spatial": patterns.spatial,
        "spectral": patterns.spectral,
        "spatial_weights": patterns.spatial_weights,
        "spectral_weights": patterns.spectral_weights,
        "spatial_naive": patterns.spatial_naive,
        "spectral_naive": patterns.spectral_naive,
        "spatial_sensitivity": patterns.spatial_sensitivity,
        "spectral_sensitivity": patterns.spectral_sensitivity,
        "importance": branches.importance,
        "stability": branches.stability,
        "flags": np.array([", ".join(branches.flag_kinds(row)) for row in rows]),
        "branch": branches.order,
    }
    if examples.continuous:
        arrays |= {"targets": np.array(examples.classes), "by_target": branches.by_target}
    return arrays
