"""`cortiscope sources power`."""

from argparse import Namespace
from dataclasses import asdict

import numpy as np
import pandas as pd

from cortiscope.cli.sources import Page, inputs
from cortiscope.io.outputs import write_tables
from cortiscope.io.wording import counted
from cortiscope.sources.heads.head import Head
from cortiscope.sources.methods import METHODS
from cortiscope.sources.results.activity import (
    Activity,
    strongest_peaks,
    whereabouts,
)
from cortiscope.sources.results.estimates import write_estimate
from cortiscope.studies.cache.keys import key_of
from cortiscope.studies.cache.store import Cache
from features.arrays import Array
from features.errors import InputError, warn
from features.sources.beamformer import REFINEMENTS, Beamformer, beamformer
from features.sources.checks import check_count
from features.sources.filters import SourceFilters, lcmv, minimum_norm
from features.sources.projector import Projector, head_projector

_CLASSICAL = {"lcmv": lcmv, "minimum-norm": minimum_norm}
# The paper finds up to a fifth.
_MOST_NEGATIVE = 0.3


def run(arguments: Namespace) -> Page:
    methods = list(dict.fromkeys(arguments.method or ["recipsiicos"]))
    _check(arguments, methods)
    out = inputs.out_folder(arguments)
    measured, head = inputs.opened(arguments)
    activity = Activity.of(measured, head, arguments.band)
    found = {method: _filters(method, head, activity, arguments) for method in methods}
    tables, files = {}, []
    for method, filters in found.items():
        peaks = strongest_peaks(head.space, filters.power, arguments.peaks)
        tables[method] = activity.peak_table(head.space, filters, peaks)
        ending = "" if method == methods[0] else f"-{method}"
        files += write_estimate(out / f"power{ending}", head.space, filters.power)
        files += activity.write_courses(out / f"courses{ending}", head.space, filters)
    table = pd.concat([own.assign(method=method) for method, own in tables.items()])
    write_tables(out / "peaks.csv", [table])

    first = tables[methods[0]]
    finding = (
        f"From {activity.times[0]:z.3f} to {activity.times[-1]:z.3f} s, the strongest source by "
        f"{METHODS[methods[0]]} lies {whereabouts(first)}"
        + (f", with {counted(len(first) - 1, 'weaker peak')}." if len(first) > 1 else ".")
    )
    if not activity.stands_out(head):
        finding = f"No source stands out from the background, so this map may be noise. {finding}"
    print(finding, head.described(), table.to_string(index=False), sep="\n")
    opened = [str(own) for own in files if own.name.endswith(("-lh.stc", "-vl.stc"))]
    print(f"Estimates: {', '.join(opened)}\nPeaks: {out / 'peaks.csv'}")

    def page(notes: list[str]) -> str:
        from cortiscope.reports.source_maps import power_report

        return power_report(finding, measured, head, activity, found, tables, arguments, notes)

    return page


def _check(arguments: Namespace, methods: list[str]) -> None:
    check_count("--peaks", arguments.peaks)
    for flag, least in (("rank", 1), ("refinements", 0)):
        if (value := getattr(arguments, flag)) is not None:
            check_count(f"--{flag}", value, least=least)
            if set(methods) <= set(_CLASSICAL):
                raise InputError(f"--{flag} is for --method recipsiicos or whitened. Leave it out.")


def _filters(method: str, head: Head, activity: Activity, arguments: Namespace) -> SourceFilters:
    if method in _CLASSICAL:
        return _CLASSICAL[method](head.gain, activity.covariance, balanced=True)
    rounds = REFINEMENTS if arguments.refinements is None else arguments.refinements
    found: Beamformer = beamformer(
        head.gain, activity.covariance, method == "whitened", arguments.rank, rounds, True, _stored
    )
    if not rounds and found.negative_share > _MOST_NEGATIVE:
        warn(
            f"{found.negative_share:.0%} of the covariance that {METHODS[method]} projected was "
            "negative, so its map is doubtful. Try another --rank, or leave out --refinements 0."
        )
    return found


def _stored(topographies: Array, whitened: bool, rank: int | None) -> Projector:
    """Take a head's projector from the cache, or compute it and leave it there."""
    cache = Cache.opened()
    # Rounded, as whitening leaves other last digits for each condition of one head.
    key = key_of("projector", np.rint(1e4 * topographies).astype(np.int16), whitened, rank)
    entry = cache.get(key, lambda _: asdict(head_projector(topographies, whitened, rank)))
    arrays = entry.notes()
    return Projector(arrays["analysis"], arrays["synthesis"], arrays["kept"])
