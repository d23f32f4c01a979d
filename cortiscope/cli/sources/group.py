"""`cortiscope sources group`."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from cortiscope.cli.sources import Page, inputs
from cortiscope.io.outputs import write_tables
from cortiscope.sources.heads.space import Space
from cortiscope.sources.results.activity import (
    Activity,
    check_different,
    group_finding,
    peak_table,
    strongest_peaks,
    subjects_with_peak,
)
from cortiscope.sources.results.estimates import write_estimate
from features.arrays import Array
from features.errors import InputError
from features.sources.checks import check_count
from features.sources.filters import SourceFilters
from features.sources.group import Subject, fitted

# Once their centres coincide, corresponding sources of two heads are typically nearer than this.
_MOST_APART = 0.025
_NEAR = 0.02


def run(arguments: Namespace) -> Page:
    _check(arguments)
    out = inputs.out_folder(arguments)
    activities: list[Activity] = []
    spaces: list[Space] = []
    subjects, described = [], []
    for number, path in enumerate(arguments.data):
        measured, head = inputs.opened(arguments, number)
        spaces.append(head.space)
        _check_corresponding(spaces[0], head.space, arguments.data[0], path)
        activities.append(Activity.of(measured, head, arguments.band))
        subjects.append(Subject(head.gain, activities[-1].covariance, balanced=True))
        described.append(head.described())
    check_different(activities, arguments.data)
    space, spread = spaces[0], arguments.spread / 1e3
    group = fitted(subjects, space.positions, spread)
    peaks = strongest_peaks(space, group.power, arguments.peaks)
    files = write_estimate(out / "power", space, group.power)
    parts = []
    for number, (activity, filters) in enumerate(zip(activities, group.subjects, strict=True)):
        own, stem = spaces[number], f"subject-{number + 1}"
        files += write_estimate(out / f"{stem}-power", own, filters.power)
        files += activity.write_courses(out / f"{stem}-courses", own, filters)
        nearby = _nearby(space, filters, peaks, max(_NEAR, 2 * spread))
        part = activity.peak_table(own, filters, nearby)
        part.insert(0, "path", arguments.data[number])
        part.insert(0, "subject", number + 1)
        excess = group.excess[number, nearby].round(2)
        parts.append(part.assign(shared=group.shared[number].round(3), excess=excess))

    each = pd.concat(parts, ignore_index=True)
    table = peak_table(space, group.power, peaks).assign(subjects=subjects_with_peak(each))
    write_tables(out / "peaks.csv", [table])
    write_tables(out / "subjects.csv", [each])
    finding = group_finding(table, len(subjects))
    print(finding, table.to_string(index=False), sep="\n")
    print(f"Estimate: {files[0]}\nPeaks: {out / 'peaks.csv'}\nSubjects: {out / 'subjects.csv'}")

    def page(notes: list[str]) -> str:
        from cortiscope.reports.source_maps import group_report

        return group_report(
            finding, space, group, activities, table, each, described, arguments, notes
        )

    return page


def _check(arguments: Namespace) -> None:
    check_count("--peaks", arguments.peaks)
    if not 0 <= arguments.spread <= 50:
        raise InputError(f"--spread must be from 0 to 50 mm, not {arguments.spread:g}.")
    if len(arguments.data) < 2:
        raise InputError("A group takes at least 2 files. For one, use `cortiscope sources power`.")
    paths = [Path(own).expanduser().resolve() for own in arguments.data]
    for given, path in zip(arguments.data, paths, strict=True):
        if paths.count(path) > 1:
            raise InputError(f"{given} is given twice. Give each subject once.")


def _check_corresponding(first: Space, other: Space, one: str, another: str) -> None:
    remedy = (
        "A group needs sources that correspond: compute each forward model on one source space, "
        "carried to the subject by mne.morph_source_spaces, with mindist=0."
    )
    if len(first.positions) != len(other.positions):
        raise InputError(
            f"The model of {another} has {len(other.positions):,} sources, and that of {one} "
            f"{len(first.positions):,}. {remedy}"
        )
    shifts = other.positions - first.positions
    apart = np.median(np.linalg.norm(shifts - shifts.mean(axis=0), axis=1))
    if apart > _MOST_APART:
        raise InputError(
            f"In the models of {one} and {another}, sources of the same number lie about "
            f"{1e3 * apart:.0f} mm apart. {remedy}"
        )


def _nearby(space: Space, filters: SourceFilters, peaks: Array, reach: float) -> Array:
    """Return a subject's strongest source near each of the group's peaks, and nearest to that."""
    distances = np.linalg.norm(space.positions - space.positions[peaks, np.newaxis], axis=2)
    near = (distances <= reach) & (distances == distances.min(axis=0))
    return np.where(near, filters.power, -1).argmax(axis=1)
