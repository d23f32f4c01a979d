"""What differs between the groups: who they are, their spectra, and each measure's test."""

import numpy as np
import pandas as pd

from cortiscope.io.run_files import DIFFERENCES
from cortiscope.io.wording import UNDEFINED, counted, joined, listed, number, p_value, score
from cortiscope.reports.parts.page import Section, figure_caveat
from cortiscope.reports.runs import descriptor_figures as figures
from cortiscope.reports.runs.descriptor_finding import (
    adjust_setting,
    caveats,
    how_tested,
    measure_name,
)
from cortiscope.studies.covariates import as_amounts
from cortiscope.training.descriptor_results import LABEL, DescriptorComparison, DescriptorTests
from cortiscope.training.subject_measures import SHARE
from cortiscope.training.subject_signal import SignalReading
from features.oscillations.descriptors import OVERALL

_MAX_EFFECTS = 15
_MAX_ROWS = 100
_MAX_LEVELS = 8
_MIN_FOR_COMPONENTS = 4


def descriptor_sections(comparison: DescriptorComparison) -> list[Section]:
    sections, caveat = [], figure_caveat(comparison.simulated, False)
    if reading := comparison.measures.reading:
        sections += [_groups(comparison), _spectra(comparison, reading, caveat)]
    if (tests := comparison.tests) is None:
        return sections
    sections += [_tests(comparison, tests, caveat), _table(comparison, tests)]
    if min((complete := tests.values.dropna(axis=1)).shape) >= _MIN_FOR_COMPONENTS:
        sections.append(
            Section(
                "Do the classes separate in a PCA?",
                f"Principal components of the {complete.shape[1]} standardised measures that are "
                "defined for all. A loading is a measure's correlation with the component. The "
                "components follow what varies most, which need not be the class.",
                [figures.principal_components(comparison, complete, caveat)],
            )
        )
    if oscillations := comparison.measures.oscillations:
        detector = oscillations.describer.detector.removesuffix("s")
        sections.append(
            Section(
                "What do the signals look like?",
                "Each trace is a typical window of one class: of a sample, the one whose time in "
                "oscillations is nearest the class's mean. Bars mark the oscillations that the "
                f"{detector} method found, the faster ones higher.",
                [figures.typical_traces(comparison, oscillations, caveat)],
            )
        )
    return sections


def _groups(comparison: DescriptorComparison) -> Section:
    """The table of the cohort with which a paper opens."""
    design, seconds = comparison.design, comparison.measures.seconds
    assert seconds is not None
    classes = design.units.groupby("label")["subject"].agg(list)
    rows = [[f"{comparison.unit.capitalize()}s", *(str(len(names)) for names in classes)]]
    for name, cells in comparison.columns.drop(columns="path", errors="ignore").items():
        cells = cells[cells != ""]
        if cells.empty:
            continue
        amounts = as_amounts(cells) if cells.nunique() > _MAX_LEVELS else None
        of_classes = [cells.index.intersection(names) for names in classes]
        if name == comparison.group or (amounts is None and cells.nunique() > _MAX_LEVELS):
            texts = [f"{cells[names].nunique()} different" for names in of_classes]
        elif amounts is None:
            counts = (cells[names].value_counts().sort_index().items() for names in of_classes)
            texts = [listed(f"{level} (n = {count})" for level, count in each) for each in counts]
        else:
            ranked = (cells[amounts[names].sort_values().index].tolist() for names in of_classes)
            texts = [
                f"median {each[(len(each) - 1) // 2]} ({each[0]} to {each[-1]})"
                if each
                else UNDEFINED
                for each in ranked
            ]
        rows.append([str(name), *texts])
    for state, of_state in seconds.groupby("state"):
        spans = of_state.groupby("label").agg(["median", "min", "max"]).reindex(classes.index)
        texts = [score(median, span, ",.0f") for median, *span in spans.to_numpy()]
        rows.append([f"Seconds measured{f' in {state}' if state else ''}: median (range)", *texts])
    return Section("Who is compared?", header=["", *classes.index], rows=rows, folded=True)


def _spectra(comparison: DescriptorComparison, reading: SignalReading, caveat: str) -> Section:
    bands = joined(
        f"{name} {low:.3g} to {high:.3g}"
        for name, (low, high) in reading.bands.items()
        if name != OVERALL
    )
    text = (
        f"Each group's mean over its {comparison.unit}s and channels, with its 95% interval, "
        f"before any adjustment. It is measured in windows of {reading.pipeline.window:g} s, "
        f"whatever the model reads. The bands are {bands} Hz."
    )
    if any(hz < reading.bands[OVERALL][1] for hz in reading.pipeline.notch):
        text += " The dips at the mains are the notch filter's, and no measure reads them."
    return Section(
        "What is each group's spectrum?", text, [figures.group_spectra(comparison, caveat)]
    )


def _tests(comparison: DescriptorComparison, tests: DescriptorTests, caveat: str) -> Section:
    few = ""
    if tests.least_p > 0.02:
        few = f" With groups this small, no p can be under {tests.least_p:.2g}."
    sentences = [
        f"{len(tests.differing) or 'None'} of {counted(len(tests.differences), 'test')} "
        f"{'are' if len(tests.differing) > 1 else 'is'} significant after correction for "
        "multiple comparisons.",
        *caveats(comparison),
    ]
    if doubtful := comparison.confounds.not_excluded:
        sentences.append(
            f"The groups are not balanced in {joined(doubtful)}, which "
            f"{adjust_setting(comparison, doubtful)} would allow for."
        )
    sentences.append(
        f"{how_tested(comparison)}{few} Hedges' g is a difference in SDs; its interval is not "
        "corrected, and the largest of many effects are overestimates. A spread is an "
        "interquartile range, and asymmetry is that of a wave's shape."
    )
    pictures = [
        figures.effect_sizes(tests.differences.head(_MAX_EFFECTS), caveat),
        figures.measures_by_subject(comparison, tests, caveat),
    ]
    return Section("Which measures differ?", " ".join(sentences), pictures)


def _table(comparison: DescriptorComparison, tests: DescriptorTests) -> Section:
    """Show the clearest, and then the spectral measures, whose lack of a difference is news too."""
    differences, design = tests.differences, comparison.design
    clearest = np.arange(len(differences)) < max(len(tests.differing), _MAX_EFFECTS)
    spectral = differences["descriptor"].str.contains(
        f"power|aperiodic|peak|coupling|coherence|{SHARE}"
    )
    shown = differences[clearest | spectral].head(_MAX_ROWS)
    classes = [name for name in design.classes if f"mean_{name}" in shown]
    several = shown["label"].nunique() > 1 or design.moderator is not None
    rows = [
        [
            measure_name(row) + (f" ({row['unit']})" if row["unit"] else ""),
            *([_comparison(row)] if several else []),
            *(
                f"{number(row[f'mean_{name}'])} ± {number(row[f'sd_{name}'])} ({row[f'n_{name}']})"
                for name in classes
            ),
            f"{number(row['difference'])} ({number(row['difference_low'])} to "
            f"{number(row['difference_high'])})",
            score(row["hedges_g"]),
            p_value(row["p_value"]),
            p_value(row["p_corrected"]),
        ]
        for _, row in shown.iterrows()
    ]
    adjusted = "adjusted " if design.allowed_for or comparison.group else ""
    return Section(
        "The measures as a table",
        f"Each group's mean ± SD (n), and the {adjusted}difference from "
        f"{design.classes[design.reference]} with its 95% interval. {DIFFERENCES} has every row.",
        header=[
            "Measure",
            *(["Comparison"] if several else []),
            *classes,
            "Difference",
            "Hedges' g",
            "p",
            "Corrected p",
        ],
        rows=rows,
        folded=True,
    )


def _comparison(row: pd.Series) -> str:
    return str(row["label"] + row["term"].removeprefix(LABEL))
