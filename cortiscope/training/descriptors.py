"""What differs between a run's classes: each measure's test, under one correction.

It describes the whole cohort, and none of it is scored.

Method: Tests between groups
----------------------------
Whenever each subject has one label, `train` compares the groups, whatever the model and `score_by`.
It tests the [spectral measures](methods.md#spectral-measures) and the [descriptors of
oscillations](methods.md#descriptors-of-oscillations) under one correction. `refit=false` skips
this.

- `adjust`, such as `[sex,age,batch]`, names columns of the manifest that the tests allow for, or
  what the files tell, such as `mains`.
- `interaction`, such as `sex`, also tests whether the difference depends on that column.
  `adjust=[label:sex]` is the same.
- `bands` replaces the default bands, or those of `model.bands`.
- `coherence`, such as `[[CA1,EC3]]` or `[CA1-EC3]`, names pairs of inputs whose coherence is
  measured in each band.
- `by_channel=true` measures each channel by itself, which multiplies the tests. By default they are
  pooled.

**States.** If a row has a `label` and `events`, or a `state`, each measure is given for each state.
Events also give each state's `share of time`. Unmarked time is not measured.

**The signal** has the study's channels, reference and filters, and none of the model's steps. It is
read from 1 Hz to 45 Hz on the scalp and 100 Hz elsewhere, or as far as `bands` ask, in windows of
10 s if the usable stretches allow. Long recordings are sampled evenly. A dozen animals with four
channels get 50 minutes of each state, and 60 people with 19 channels 2 minutes. That rises to a
quarter of the median subject's signal if it is more, and always lies between 40 s and an hour.
Oscillations are sought in a part of that, about 3 hours of one channel in all, and the channels
take turns. `model=oscillations` keeps its own descriptors, of all its windows. If subjects have
several labels, only those descriptors are compared, within subjects.

**The test** is Welch's t of each class against the one named like `wildtype`, `WT` or `control`, or
else the first that is not `positive`.

- p comes from 4,999 shuffles. Classes are compared and shuffled within a litter that has both, and
  other litters are shuffled whole. With covariates, what is shuffled is the part of the label that
  they do not explain (Smith's method, in Winkler et al. 2014).
- The correction is Westfall and Young's step-down over all measures, states, classes and
  interactions, made stricter where variances are unequal ([its error and
  power](../benchmarks.md#the-groups-tests)).
- Nothing stands in for an undefined value, such as the frequency of a band with no event. A measure
  is tested if half of each class has it.
- Numbers and dates are adjusted for as a straight line. Text is a category, and so are repeated
  numbers in a column named like `batch`, `cage` or `site`. A subject who lacks a covariate is left
  out of the tests, with a warning. A covariate that is collinear with the label is refused.
- A flagged confound that the tests do not allow for is named beside them, with the `adjust` to add.

`score_by=animal` scores each animal's mean probability, and differs from `subject` only in the
word. The `permutations` of the model's score move labels between littermates, and between whole
litters that have only one label. If each subject has one label, the head is not tuned, since a few
animals cannot rank its settings, and no animal counts for more windows than the median one.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.layouts import sensors_of
from cortiscope.io.wording import listed, subject_noun
from cortiscope.sources.decoding import inputs_of
from cortiscope.studies.covariates import MANIFEST, readings_of
from cortiscope.studies.data import Data
from cortiscope.studies.study import STATE, Study
from cortiscope.studies.subjects import further_columns
from cortiscope.training.adjustment import Design, adjusted_design, adjuster_of, plain_design
from cortiscope.training.classes import ClassTask
from cortiscope.training.confounds import NOT_EXCLUDED
from cortiscope.training.descriptor_results import (
    LABEL,
    Confounds,
    DescriptorComparison,
    DescriptorTests,
)
from cortiscope.training.label_results import LabelResult
from cortiscope.training.subject_measures import (
    SubjectMeasures,
    measure_subjects,
    oscillations_of,
)
from cortiscope.training.subject_signal import SignalReading, plan_reading
from cortiscope.training.task import Task
from decoders.decoder import Decoder
from decoders.statistics.contrasts import Contrasts, Term, contrasts
from features.errors import warn

_MIN_DEFINED_SHARE = 0.5
"""Of each class, for a measure to be tested."""


class ComparisonPlan(NamedTuple):
    design: Design
    reading: SignalReading | None
    """None unless each subject has one label."""


def has_groups(task: Task) -> bool:
    """Whether each subject has one class."""
    return isinstance(task, ClassTask) and task.cohort.examples.one_label_each


def plan_comparison(task: Task, data: Data) -> ComparisonPlan | None:
    """Check the settings before anything is trained. Targets, words and states have no plan."""
    if not isinstance(task, ClassTask):
        return None
    config, cohort = task.config, task.cohort
    if not has_groups(task):
        return ComparisonPlan(plain_design(cohort, config.positive), None)
    design = adjusted_design(
        plain_design(cohort, config.positive),
        task.study,
        cohort,
        task.pipeline.channels,
        config.adjust or [],
        config.interaction,
    )
    # Bands that are named for the model's descriptors hold for the other measures too.
    of_model = config.model.get("bands")
    bands = config.bands or (of_model if isinstance(of_model, Mapping) else None)
    by_channel = config.model.get("pool") is False or bool(config.model.get("with_baf"))
    by_channel = by_channel if config.by_channel is None else config.by_channel
    reading = plan_reading(
        task.study,
        data,
        cohort,
        task.pipeline,
        bands,
        config.coherence,
        by_channel,
        bool(task.cleaning),
    )
    if reading is None:
        warn("The filters and windows leave too narrow a band to compare the groups' spectra.")
    return ComparisonPlan(design, reading)


def compare_descriptors(
    plan: ComparisonPlan, task: Task, decoder: Decoder, scored: LabelResult
) -> DescriptorComparison | None:
    """Where subjects have several labels, only a model's own descriptors are compared."""
    study, cohort, design = task.study, task.cohort, plan.design
    channels = task.pipeline.inputs
    measures = None
    of_model = oscillations_of(decoder, cohort, task.pipeline)
    if plan.reading:
        measures = measure_subjects(study, cohort, plan.reading, of_model, task.cleaning)
    elif of_model:
        means, units = of_model.means(["subject", "label", STATE], channels)
        measures = SubjectMeasures(means, dict(zip(means, units, strict=True)), of_model)
    if measures is None:
        return None
    confounds = _confounds(design, task, scored) if plan.reading else Confounds([], [], [])
    return DescriptorComparison(
        measures=measures,
        design=design,
        columns=_columns(study),
        channels=channels,
        unit=subject_noun(task.scored_by),
        group=task.group_column if plan.reading else None,
        simulated=cohort.simulated,
        confounds=confounds,
        tests=_tests(measures, design, confounds, task.config.seed),
        scalp=sensors_of(inputs_of(study, task.pipeline), channels).scalp,
    )


def _columns(study: Study) -> pd.DataFrame:
    """Give each subject's cells. Where their rows differ, the cells are joined by a bar."""
    names = [name for name in (*further_columns(study), "session", "path") if name != STATE]
    cells = pd.DataFrame([row.columns for row in study.rows], [row.subject for row in study.rows])
    by_subject = cells[[name for name in names if name in cells]].groupby(level=0)
    if by_subject.obj.empty:
        return pd.DataFrame(index=study.subjects)
    return by_subject.agg(lambda column: "|".join(column.dropna().unique()))


def _confounds(design: Design, task: Task, scored: LabelResult) -> Confounds:
    """A confound that is harmless to the model's score may still make a measure differ."""
    confounds = Confounds([], [], [])
    if scored.covariates is None or not design.can_be_tested:
        return confounds
    tests = scored.covariates.tests
    for name in [*scored.confounds, *scored.covariates.named(NOT_EXCLUDED)]:
        covariate = tests[name].covariate
        if tests[name].within or covariate.kind == "order":
            continue
        of_manifest = covariate.source == MANIFEST
        adjuster = adjuster_of(
            readings_of(task.study, name) if of_manifest else [covariate], task.cohort
        )
        if design.covers(adjuster):
            continue
        can_adjust = design.with_adjuster(adjuster).can_be_tested
        if name in scored.confounds:
            (confounds.adjustable if can_adjust else confounds.inseparable).append(name)
        elif can_adjust:
            confounds.not_excluded.append(name)
    return confounds


def _tests(
    measures: SubjectMeasures, design: Design, confounds: Confounds, seed: int
) -> DescriptorTests | None:
    if not design.can_be_tested:
        return None
    known = design.known
    labels = design.labels[known]
    units = pd.MultiIndex.from_frame(design.units[known])
    values = (
        measures.values.unstack(STATE).reindex(units).rename_axis(columns=["descriptor", STATE])
    )
    defined = values.notna().groupby(labels).mean().min() >= _MIN_DEFINED_SHARE
    values = values.loc[:, defined & (values.std() > 1e-9)]
    tested = contrasts(values.to_numpy(float), labels, design.blocks[known], design.terms, seed)
    summary = {"unit": [measures.units[name] for name, _ in values.columns]}
    for k in sorted(set(labels), key=lambda k: k != design.reference):
        summary |= _summary(values[labels == k], design.classes[k])
    differences = pd.concat(_rows(tested, values, design, summary), ignore_index=True)
    differences = differences.dropna(subset="p_value")
    differences = differences.assign(
        percent_difference=_in_percent(differences, design.classes[design.reference]),
        adjusted_for=listed(each.name for each in design.allowed_for),
        confounds=listed(confounds.flagged),
    )
    if differences.empty:
        return None
    order = np.lexsort([-differences["hedges_g"].abs(), differences["p_corrected"]])
    return DescriptorTests(values, differences.iloc[order], tested.least_p)


def _rows(
    tested: Contrasts, values: pd.DataFrame, design: Design, summary: Mapping[str, Any]
) -> Iterator[pd.DataFrame]:
    for number, term in enumerate(tested.terms):
        g, difference = tested.hedges_g[number], tested.difference[number]
        columns = {
            "term": _term_name(term, design),
            "label": design.classes[term.label],
            "reference": design.classes[design.reference],
            "hedges_g": g,
            "low": g - tested.g_margin[number],
            "high": g + tested.g_margin[number],
            "p_value": tested.p[number],
            "p_corrected": tested.corrected[number],
            "difference": difference,
            "difference_low": difference - tested.margin[number],
            "difference_high": difference + tested.margin[number],
            **summary,
            "t": tested.t[number],
            "df": tested.freedom[number],
            **_within_levels(values, design),
        }
        yield values.columns.to_frame(index=False).assign(**columns)


def _term_name(term: Term, design: Design) -> str:
    if term.moderator is None or design.moderator is None:
        return LABEL
    name, levels = design.moderator.name, design.moderator.levels
    contrast = f" ({levels[term.moderator + 1]} - {levels[0]})" if levels else ""
    return f"{LABEL} by {name}{contrast}"


def _in_percent(rows: pd.DataFrame, reference: str) -> pd.Series:
    """Return each difference as a share of the reference's mean, or for dB of its power."""
    means, units = rows[f"mean_{reference}"], rows["unit"]
    shares = rows["difference"] / means.where((means > 0) & ~units.str.startswith("log"))
    decibels = rows["difference"][units.str.startswith("dB")]
    shares[decibels.index] = 10 ** (decibels / 10) - 1
    return 100 * shares.where(rows["term"] == LABEL)


def _within_levels(values: pd.DataFrame, design: Design) -> dict[str, Any]:
    """For an interaction, give each class's mean, SD and n at each of its categories."""
    labels, levels = design.labels[design.known], design.levels[design.known]
    columns: dict[str, Any] = {}
    for level in design.moderator.levels if design.moderator else ():
        for k in np.unique(labels):
            members = values[(levels == level) & (labels == k)]
            columns |= _summary(members, f"{design.classes[k]}_in_{level}")
    return columns


def _summary(members: pd.DataFrame, name: str) -> dict[str, Any]:
    columns = {"mean": members.mean(), "sd": members.std(), "n": members.count()}
    return {f"{key}_{name}": column.tolist() for key, column in columns.items()}
