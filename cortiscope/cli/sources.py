"""`cortiscope sources`. Each analysis imports its own libraries, once it is chosen."""

import io
from argparse import Namespace
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd

from cortiscope.cli.options import (
    check_outputs,
    check_series,
    open_recording,
    parse_rename,
    read_options,
    refuse_options,
    split_commas,
)
from cortiscope.io.outputs import check_writable, write_atomically, write_tables, written_together
from cortiscope.io.overwriting import check_apart
from cortiscope.io.paths import same_file, user_path
from cortiscope.io.wording import counted
from cortiscope.sources.head import HeadModel, chosen_channels, prepare_head_model
from cortiscope.sources.measured import SensorData, with_window
from cortiscope.sources.outputs import TABLES, check_replaceable, earlier_results, write_estimate
from cortiscope.sources.reading import is_fif, read_sensor_data
from cortiscope.sources.space import SPHERE
from features.errors import InputError, collected_warnings, warn
from features.sources.checks import check_count

ReportMaker = Callable[[list[str]], str]
"""Makes an analysis's report from its warnings. Only then are the plotting libraries imported."""

_RESAMPLES = 40
# With fewer than 19 resamples, p could never reach 0.05.
_NETWORK_LIMITS = {"count": (1, 20), "resamples": (19, 10_000)}


def run(arguments: Namespace) -> None:
    """Write all of an analysis's files or none, and only then show what it has printed."""
    analyses = {"power": _power, "group": _group, "networks": _networks, "waves": _waves}
    out = user_path(arguments.out)
    earlier = earlier_results(out, arguments.analysis)
    with written_together() as drafts, redirect_stdout(io.StringIO()) as printed:
        with collected_warnings() as notes:
            page = analyses[arguments.analysis](arguments)
        check_replaceable(drafts.targets, earlier)
        if arguments.report:
            report = user_path(arguments.report)
            check_apart([report], drafts.targets)
            write_atomically(report, page(notes).encode())
            print(f"Report: {arguments.report}")
    _remove_stale_results([path for path in earlier if path.resolve() not in drafts.targets])
    print(printed.getvalue(), end="")


def _power(arguments: Namespace) -> ReportMaker:
    from cortiscope.sources.power import Activity, power_finding, source_filters, strongest_peaks

    methods = list(dict.fromkeys(arguments.method or ["recipsiicos"]))
    _check_power(arguments, methods)
    out = _checked_out_folder(arguments)
    sensor_data, head = load_sensor_data_and_head(arguments)
    activity = Activity.of(sensor_data, head, arguments.band)
    settings = (arguments.rank, arguments.refinements, arguments.preset == "paper")
    by_method = {method: source_filters(method, head, activity, *settings) for method in methods}
    tables = {}
    files = []
    for method, filters in by_method.items():
        peaks = strongest_peaks(head.space, filters.power, arguments.peaks)
        tables[method] = activity.peak_table(head.space, filters, peaks)
        ending = "" if method == methods[0] else f"-{method}"
        files += write_estimate(out / f"power{ending}", head.space, filters.power)
        files += activity.write_courses(out / f"courses{ending}", head.space, filters)
    table = pd.concat([tables[method].assign(method=method) for method in methods])
    write_tables(out / "peaks.csv", [table])

    finding = power_finding(activity, head, methods[0], tables[methods[0]])
    print(finding, head.described(), table.to_string(index=False), sep="\n")
    to_open = [str(file) for file in files if file.name.endswith(("-lh.stc", "-vl.stc"))]
    print(f"Estimates: {', '.join(to_open)}\nPeaks: {out / 'peaks.csv'}")

    def page(notes: list[str]) -> str:
        from cortiscope.reports.sources.maps import power_report

        return power_report(
            finding,
            sensor_data,
            head,
            activity,
            by_method,
            tables,
            arguments.band,
            arguments.refinements,
            notes,
            arguments.preset,
        )

    return page


def _group(arguments: Namespace) -> ReportMaker:
    from cortiscope.sources import power
    from features.sources.group import Subject, fit_group

    _check_group(arguments)
    out = _checked_out_folder(arguments)
    activities, heads, subjects = [], [], []
    for number, path in enumerate(arguments.data):
        sensor_data, head = load_sensor_data_and_head(arguments, number)
        heads.append(head)
        power.check_corresponding(heads[0].space, head.space, arguments.data[0], path)
        activities.append(power.Activity.of(sensor_data, head, arguments.band))
        subjects.append(Subject(head.gain, activities[-1].covariance, balanced=True))
    power.check_different(activities, arguments.data)
    space = heads[0].space
    spread = arguments.spread / 1e3
    group = fit_group(subjects, space.positions, spread)
    peaks = power.strongest_peaks(space, group.power, arguments.peaks)
    files = write_estimate(out / "power", space, group.power)
    parts = []
    for number, (activity, filters) in enumerate(zip(activities, group.subjects, strict=True)):
        stem = f"subject-{number + 1}"
        subject_space = heads[number].space
        write_estimate(out / f"{stem}-power", subject_space, filters.power)
        activity.write_courses(out / f"{stem}-courses", subject_space, filters)
        nearby = power.strongest_nearby(space, filters, peaks, spread)
        part = activity.peak_table(subject_space, filters, nearby)
        part.insert(0, "path", arguments.data[number])
        part.insert(0, "subject", number + 1)
        excess = group.excess[number, nearby].round(2)
        parts.append(part.assign(shared=group.shared[number].round(3), excess=excess))

    by_subject = pd.concat(parts, ignore_index=True)
    table = power.peak_table(space, group.power, peaks)
    table["subjects"] = power.subjects_with_peak(by_subject)
    write_tables(out / "peaks.csv", [table])
    write_tables(out / "subjects.csv", [by_subject])
    finding = power.group_finding(table, len(subjects))
    print(finding, table.to_string(index=False), sep="\n")
    print(f"Estimate: {files[0]}\nPeaks: {out / 'peaks.csv'}\nSubjects: {out / 'subjects.csv'}")

    def page(notes: list[str]) -> str:
        from cortiscope.reports.sources.maps import GroupInputs, group_report

        inputs = GroupInputs(arguments.data, heads, activities, arguments.band, arguments.condition)
        return group_report(finding, inputs, group, table, by_subject, arguments.spread, notes)

    return page


def _networks(arguments: Namespace) -> ReportMaker:
    from cortiscope.sources.networks import find_networks

    if paper := arguments.preset == "paper":
        refuse_options(arguments, ["resamples"], "--preset paper tests no pair")
    if arguments.resamples is None:
        arguments.resamples = _RESAMPLES
    for name, (minimum, maximum) in _NETWORK_LIMITS.items():
        if not minimum <= (given := getattr(arguments, name)) <= maximum:
            raise InputError(f"--{name} must be from {minimum} to {maximum:,}, and not {given}.")
    out = _checked_out_folder(arguments)
    sensor_data, head = load_sensor_data_and_head(arguments)
    band = (arguments.band[0], arguments.band[1])
    findings = find_networks(
        sensor_data, head, band, arguments.induced, arguments.count, arguments.resamples, paper
    )

    table, courses = out / "networks.csv", out / "network_courses.csv"
    write_tables(table, [findings.table()])
    write_tables(courses, [findings.courses()])
    start, step = findings.trials.times[0], findings.trials.step
    estimate = write_estimate(out / "networks", head.space, findings.estimate(), start, step)
    print(findings.finding())
    print(f"Networks: {table}\nTime courses: {courses}\nEstimate: {estimate[0]}")

    def page(notes: list[str]) -> str:
        from cortiscope.reports.sources.networks import source_network_report

        return source_network_report(findings, sensor_data, head, arguments.induced, notes)

    return page


def _waves(arguments: Namespace) -> ReportMaker:
    from cortiscope.sources.spike_times import spike_times
    from cortiscope.sources.waves import DISCLAIMER, find_waves, surface_mesh
    from features.sources.wave_scan import WaveSettings

    given = {field.name: getattr(arguments, field.name) for field in fields(WaveSettings)}
    settings = WaveSettings.of(**{key: value for key, value in given.items() if value is not None})
    _check_waves(arguments)
    out = _checked_out_folder(arguments)
    sensor_data, head = _load_for_waves(arguments)
    mesh = surface_mesh(head)
    spikes = spike_times(
        sensor_data,
        user_path(arguments.spikes) if arguments.spikes else None,
        arguments.condition,
        arguments.min_channels,
        lambda: open_recording(arguments.data, arguments),
        arguments.encoding,
    )
    findings = find_waves(sensor_data, head, mesh, spikes, settings)

    paths = [out / name for name in TABLES["waves"]]
    for path, table in zip(paths, findings.tables(), strict=True):
        write_tables(path, [table], "\t", "n/a")
    estimates = findings.write_estimates(out, sensor_data.sfreq)
    print(findings.finding, DISCLAIMER, sep="\n")
    header, *clusters = findings.ranking()
    if clusters:
        print(pd.DataFrame(clusters, columns=header).to_string(index=False))
    print(f"Tables: {', '.join(map(str, paths))}\nEstimates: {', '.join(map(str, estimates))}")

    def page(notes: list[str]) -> str:
        from cortiscope.reports.sources.waves import wave_report

        return wave_report(findings, sensor_data, notes)

    return page


def _check_power(arguments: Namespace, methods: list[str]) -> None:
    from cortiscope.sources.power import CLASSICAL

    check_count("--peaks", arguments.peaks)
    if arguments.preset == "paper" and arguments.refinements:
        raise InputError("--preset paper has no --refinements. Leave out one of the two.")
    for flag, minimum in (("rank", 1), ("refinements", 0)):
        if (value := getattr(arguments, flag)) is not None:
            check_count(f"--{flag}", value, least=minimum)
    if set(methods) <= set(CLASSICAL):
        cause = "it is for --method recipsiicos or whitened"
        refuse_options(arguments, ["rank", "refinements"], cause)
        if arguments.preset == "paper":
            raise InputError(f"--preset paper has no effect, since {cause}. Leave it out.")


def _check_group(arguments: Namespace) -> None:
    check_count("--peaks", arguments.peaks)
    if not 0 <= arguments.spread <= 50:
        raise InputError(f"--spread must be from 0 to 50 mm, not {arguments.spread:g}.")
    if len(arguments.data) < 2:
        raise InputError("A group takes at least 2 files. For one, use `cortiscope sources power`.")
    paths = [user_path(typed).resolve() for typed in arguments.data]
    for given, path in zip(arguments.data, paths, strict=True):
        if paths.count(path) > 1:
            raise InputError(f"{given} is given twice. Give each subject once.")


def _check_waves(arguments: Namespace) -> None:
    from cortiscope.sources.waves import NEEDS_SURFACE
    from features.sources.wave_noise import WINDOW_SECONDS

    if arguments.min_channels is not None:
        check_count("--min-channels", arguments.min_channels)
    if (arguments.forward or SPHERE) == SPHERE:
        raise InputError(
            f"Waves travel along the cortex, which a sphere model lacks. {NEEDS_SURFACE}"
        )
    if arguments.orientation == "free":
        raise InputError("A wave's currents are normal to the cortex. Leave --orientation out.")
    window = f"{1e3 * WINDOW_SECONDS:g} ms around each spike"
    cause = f"waves take {window}, and the background from between the spikes"
    refuse_options(arguments, ["epoch", "baseline"], cause)
    if arguments.spikes:
        given, out = user_path(arguments.spikes), user_path(arguments.out)
        if any(same_file(given, out / name) for name in TABLES["waves"]):
            raise InputError(f"{given} would be overwritten. Give --out another folder.")


def _load_for_waves(arguments: Namespace) -> tuple[SensorData, HeadModel]:
    """Here `--condition` names the spikes, and cuts no epochs.

    There is no warning of a missing noise covariance, as the background whitens the data later.
    """
    try:
        sensor_data = _load_sensor_data(arguments, arguments.data, None)
    except InputError:
        if arguments.condition is None:
            raise
        # One of several evoked responses, which is refused below for the right reason.
        sensor_data = _load_sensor_data(arguments, arguments.data, arguments.condition)
    if sensor_data.kind != "raw":
        raise InputError(
            f"{sensor_data.name} is not a continuous recording, and each spike is judged against "
            "the signal between spikes. Give the recording itself, with --spikes or --condition."
        )
    return prepare_head_model(sensor_data, arguments.forward, arguments.noise_cov, "fixed")


def load_sensor_data_and_head(
    arguments: Namespace, subject: int = 0
) -> tuple[SensorData, HeadModel]:
    """Return the data and their head. For a group, those of one subject."""
    path, forward, noise_cov = (
        _option_for_subject(arguments, key, subject) for key in ("data", "forward", "noise_cov")
    )
    sensor_data = _load_sensor_data(arguments, str(path), arguments.condition)
    sensor_data, head = prepare_head_model(sensor_data, forward, noise_cov, arguments.orientation)
    if head.caveat:
        warn(head.caveat)
    return sensor_data, head


def _load_sensor_data(arguments: Namespace, path: str, condition: str | None) -> SensorData:
    """Return the chosen channels and times of a file."""
    if is_fif(path):
        refuse_options(arguments, ["sfreq", "unit", "series"], f"{path} is read as MNE wrote it")
    check_series(path, arguments)
    sensor_data = read_sensor_data(
        path, condition, arguments.epoch, parse_rename(arguments), **read_options(arguments)
    )
    sensor_data = chosen_channels(
        sensor_data, split_commas(arguments.channels), split_commas(arguments.exclude)
    )
    return with_window(sensor_data, arguments.start, arguments.stop, arguments.baseline)


def _checked_out_folder(arguments: Namespace) -> Path:
    """Return `--out`, once its tables and `--report` may be written. Nothing is made yet."""
    out = user_path(arguments.out)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    check_writable(out / "sources")
    tables = [out / name for name in TABLES[arguments.analysis]]
    check_apart(tables, [])
    check_replaceable(tables, earlier_results(out, arguments.analysis))
    if arguments.report:
        given = [arguments.data, arguments.forward, arguments.noise_cov]
        inputs = [user_path(path) for paths in given if paths for path in np.atleast_1d(paths)]
        check_outputs([report := user_path(arguments.report)], [*inputs, out], [])
        if report.resolve().parent == out.resolve() and report.suffix in (".csv", ".tsv", ".stc"):
            raise InputError(f"{report} is named like a result in {out}. End --report in .html.")
    return out


def _option_for_subject(arguments: Namespace, key: str, subject: int) -> str | None:
    given = getattr(arguments, key)
    if not isinstance(given, list):
        return given
    if len(given) not in (1, len(arguments.data)):
        raise InputError(
            f"--{key.replace('_', '-')} names {counted(len(given), 'file')} for "
            f"{counted(len(arguments.data), 'subject')}. Give one for all, or one each, in order."
        )
    return given[subject % len(given)]


def _remove_stale_results(paths: list[Path]) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            warn(
                f"{path} is not from this run, and cannot be removed: {error.strerror}.",
                gravity="minor",
            )
