"""From the options that all of `cortiscope sources` shares to data, a head and places to write."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from cortiscope.cli.options import check_outputs, items, renaming
from cortiscope.cli.sources.earlier_results import TABLES, check_replaceable, earlier_results
from cortiscope.io.channels import MissingChannelError
from cortiscope.io.outputs import check_writable
from cortiscope.io.overwriting import check_apart
from cortiscope.io.paths import user_path
from cortiscope.io.wording import counted, listed
from cortiscope.sources.heads.head import FEWEST_CHANNELS, Head, head_for
from cortiscope.sources.heads.matching import MAGNETIC, Names
from cortiscope.sources.signals.measured import Measured
from cortiscope.sources.signals.reading import SENSOR_TYPES, read_measured
from features.arrays import Array
from features.errors import InputError, warn


def opened(arguments: Namespace, subject: int = 0) -> tuple[Measured, Head]:
    """Return the data and their head. For a group, those of one subject."""
    path, forward, noise_cov = (
        _own(arguments, key, subject) for key in ("data", "forward", "noise_cov")
    )
    measured = measured_of(arguments, str(path), arguments.condition)
    measured, head = head_for(measured, forward, noise_cov, arguments.orientation)
    if head.caveat:
        warn(head.caveat)
    return measured, head


def measured_of(arguments: Namespace, path: str, condition: str | None) -> Measured:
    """Return the chosen channels and times of a file."""
    stated = {key: getattr(arguments, key) for key in ("sfreq", "unit", "series")}
    measured = read_measured(path, condition, arguments.epoch, renaming(arguments), **stated)
    measured = _chosen(measured, items(arguments.channels), items(arguments.exclude))
    return _timed(measured, arguments.start, arguments.stop, arguments.baseline)


def out_folder(arguments: Namespace) -> Path:
    """Return `--out`, once its tables and `--report` may be written. Nothing is made yet."""
    out = Path(arguments.out).expanduser()
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    check_writable(out / "sources")
    tables = [out / name for name in TABLES[arguments.analysis]]
    check_apart(tables, [])
    check_replaceable(tables, earlier_results(out, arguments.analysis))
    if arguments.report:
        given = [arguments.data, arguments.forward, arguments.noise_cov]
        inputs = [Path(path) for own in given if own for path in np.atleast_1d(own)]
        check_outputs([report := user_path(arguments.report)], [*inputs, out], [])
        if report.resolve().parent == out.resolve() and report.suffix in (".csv", ".tsv", ".stc"):
            raise InputError(f"{report} is named like a result in {out}. End --report in .html.")
    return out


def _own(arguments: Namespace, key: str, subject: int) -> str | None:
    given = getattr(arguments, key)
    if not isinstance(given, list):
        return given
    if len(given) not in (1, len(arguments.data)):
        raise InputError(
            f"--{key.replace('_', '-')} names {counted(len(given), 'file')} for "
            f"{counted(len(arguments.data), 'subject')}. Give one for all, or one each, in order."
        )
    return given[subject % len(given)]


def _chosen(measured: Measured, wanted: list[str], unwanted: list[str]) -> Measured:
    used = np.isin(measured.info.get_channel_types(), SENSOR_TYPES)
    if wanted:
        used &= _named(measured, wanted)
    used &= ~_named(measured, unwanted)
    if (bad := used & np.isin(measured.names, measured.info["bads"])).any():
        names = listed(np.array(measured.names)[bad], 8)
        warn(f"Left out, as marked as bad in {measured.name}: {names}.")
    if (count := int((used & ~bad).sum())) < FEWEST_CHANNELS:
        raise InputError(
            f"{measured.name} has {counted(count, 'usable channel')} of EEG or MEG"
            f"{' among those chosen' * bool(wanted or unwanted)}, and placing a source takes at "
            f"least {FEWEST_CHANNELS}."
        )
    return measured.picked(np.flatnonzero(used & ~bad).tolist())


def _named(measured: Measured, words: list[str]) -> Array:
    """Mark the channels of these names or types. A pair stands for both its electrodes."""
    kinds, names = measured.info.get_channel_types(), Names(measured.names, measured.name)
    marks = np.zeros(len(kinds), bool)
    for word in words:
        if word.lower() in (*SENSOR_TYPES, "meg") and word not in measured.names:
            marks |= np.isin(kinds, MAGNETIC if word.lower() == "meg" else word.lower())
        elif (row := names.row(word, "eeg")).any():
            marks |= row != 0
        else:
            raise MissingChannelError(measured.name, [word], measured.names)
    return marks


def _timed(
    measured: Measured, start: float | None, stop: float | None, baseline: list[float] | None
) -> Measured:
    """By default, what precedes time 0 is the baseline, and what follows is the window."""
    if baseline is None and measured.spans_zero:
        baseline = [measured.origin, -1 / measured.sfreq]
    if start is None and measured.spans_zero and (stop is None or stop > 0):
        start = 0.0
    measured.span(start, stop)
    if baseline is None:
        return replace(measured, window=(start, stop))
    measured.span(*baseline)
    return replace(measured, window=(start, stop), baseline=(baseline[0], baseline[1]))
