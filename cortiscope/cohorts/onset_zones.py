"""Whether events single out the seizure onset zone across patients (Weiss et al., US 12,390,143).

The patent pools its patients' events and channels. Here the patient is the unit of every test.

Method: Onset zone across patients
----------------------------------
`detect hfo --study` and `detect spikes --study` test whether events single out the contacts in the
manifest's `onset_zone`. These are the statistics of [the ripple patent](papers.md), for each kind
of event and each phase cluster. With groups, such as `--by lobe`, the rates are also given for
each.

- `preference`, the rate ratio: (inside − outside) / (inside + outside) in each patient, with p by
  flipping signs, and the paired t between kinds.
- `ratio`, the incidence ratio: Mantel and Haenszel's within patients, with a jackknife interval
  over them. The patent's GEE needs more patients than most studies have.
- `auroc`: Of all patients' channels by their unscaled rates, with an interval from resampling
  patients.
- Frequency and power, phase, and channels with two phases: Kolmogorov-Smirnov, Kuiper, and the
  difference of shares. The patent pools events; here each patient counts alike, and p is over
  patients.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cortiscope.detection.epilepsy_findings import EpilepsyFindings
from cortiscope.io.wording import counted, joined, p_value, score
from decoders.statistics.groups import (
    incidence_ratio,
    phase_distance,
    spectral_distance,
    within_people,
)
from features.arrays import Array
from features.epilepsy.coupling import PEAK_TROUGH, TROUGH_PEAK, WAVES, modes, transitions
from features.epilepsy.kinds import FALSE, ON_SPIKE, ON_WAVE
from features.epilepsy.rates import Census
from features.statistics import holm

_FREQUENCY_EDGES = np.geomspace(80, 500, 17)
_POWER_EDGES = np.geomspace(0.1, 1e5, 25)
_PHASE_EDGES = np.linspace(0, 360, 37)
_MIN_EVENTS = 5
"""On each side, for a patient's events to have a distribution."""
_RESAMPLES = 500
_ROUNDING = 1e-9
_SPECTRAL, _PHASE, _MODES = "frequency and power", "phase", "channels with two phases"


@dataclass(frozen=True, eq=False)
class ZoneStatistics:
    channels: pd.DataFrame
    """`marker, subject, channel, inside, count, minutes`. A marker is a kind of event."""
    preferences: pd.DataFrame
    """The patent's rate ratio, from -1 to 1, with a row for each patient and a column by marker."""
    rates: pd.DataFrame
    """A row for each marker in all patients, and then in each group."""
    tests: pd.DataFrame
    """The further tests of the patent."""

    @property
    def table(self) -> pd.DataFrame:
        return pd.concat([self.rates, self.tests], ignore_index=True)

    @property
    def finding(self) -> str:
        first = self.rates.iloc[0]
        of_all = self.preferences[first["marker"]]
        text = (
            f"The onset zone has the higher rate of {first['marker']} in {(of_all > 0).sum()} of "
            f"{counted(len(of_all), 'patient')}"
        )
        details = []
        if np.isfinite(first["ratio"]):
            ratio = score(first["ratio"], (first["ratio_low"], first["ratio_high"]), ".1f")
            details.append(f"an incidence ratio of {ratio}")
        if np.isfinite(first["auroc"]):
            details.append(f"an AUROC by channel of {first['auroc']:.2f}")
        if np.isfinite(first["p_corrected"]):
            details.append(f"a corrected p of {p_value(first['p_corrected'])}")
        return f"{text}, with {joined(details)}." if details else f"{text}."


def zone_totals(findings: EpilepsyFindings, counted_events: Array, name: str) -> dict[str, Any]:
    """Return what `across_patients` needs of one recording, for JSON.

    `name` is the marker of all the `counted_events`, such as `ripples`.
    """
    census = findings.census.only(counted_events)
    zone, kinds = findings.zone, findings.by_kind
    assert zone is not None
    markers = {name: census} | (kinds if len(kinds) > 1 else {})
    tallies: dict[str, dict[str, Array]] = {_SPECTRAL: {}, _PHASE: {}, _MODES: {}}
    for kind, of_kind in kinds.items():
        if kind != FALSE and "power" in of_kind.events:
            edges = {"frequency": _FREQUENCY_EDGES, "power": _POWER_EDGES}
            tallies[_SPECTRAL][kind] = _histograms(of_kind, zone, edges)
    for wave in WAVES:
        if (column := f"{wave}_phase") not in census.events:
            continue
        coupled = census.only(census.events[column].notna())
        marker = f"on {wave}"
        phases = coupled.events[column].to_numpy(float)
        rows = coupled.rows
        clusters = transitions(phases)
        for cluster in (PEAK_TROUGH, TROUGH_PEAK):
            markers[f"{marker}, {cluster}"] = coupled.only(clusters == cluster)
        tallies[_PHASE][marker] = _histograms(coupled, zone, {column: _PHASE_EDGES})
        tallies[_MODES][marker] = np.zeros((2, 2))
        for row in np.unique(rows):
            if count := len(modes(phases[rows == row]).means):
                tallies[_MODES][marker][int(not zone[row]), count - 1] += 1
    return {
        "channels": list(census.names),
        "inside": zone.tolist(),
        "minutes": (census.seconds.sum(axis=1) / 60).tolist(),
        "counts": {marker: part.rates().count.tolist() for marker, part in markers.items()},
        "tallies": {
            test: {marker: tally.astype(int).tolist() for marker, tally in by_marker.items()}
            for test, by_marker in tallies.items()
        },
    }


def _histograms(census: Census, zone: Array, edges: Mapping[str, Array]) -> Array:
    """Return the counts of events in a grid: those inside the zone, and those outside."""
    values = np.column_stack(
        [census.events[name].to_numpy(float).clip(*edges[name][[0, -1]]) for name in edges]
    )
    inside = zone[census.rows]
    return np.array([np.histogramdd(values[s], [*edges.values()])[0] for s in (inside, ~inside)])


def across_patients(recordings: Sequence[tuple[str, str, Mapping[str, Any]]]) -> ZoneStatistics:
    """`recordings` each have a subject, a group and their `zone_totals`."""
    parts = [
        pd.DataFrame({key: totals[key] for key in ("inside", "minutes")}).assign(
            marker=marker, subject=subject, group=group, channel=totals["channels"], count=counts
        )
        for subject, group, totals in recordings
        for marker, counts in totals["counts"].items()
    ]
    listed = pd.concat(parts).query("minutes > 0")
    found = listed.groupby("marker", sort=False)["count"].transform("sum") > 0
    listed = listed[found | (listed["marker"] == listed["marker"].iloc[0])]
    channels = _by_channel(listed)
    rates = [_rates(channels, "")]
    if len(groups := [group for group in listed["group"].unique() if group]) > 1:
        rates += [_rates(_by_channel(listed[listed["group"] == name]), name) for name in groups]
        for of_group in rates[1:]:
            of_group["p_corrected"] = np.minimum(of_group["p_corrected"] * len(groups), 1)
    preferences = _preferences(channels)
    tests = pd.DataFrame(
        [*_between_markers(preferences), *_of_distributions(recordings)],
        columns=["test", "marker", "patients", "statistic", "p"],
    ).dropna()
    tests["p_corrected"] = holm(tests["p"].to_numpy(float))
    return ZoneStatistics(channels, preferences, pd.concat(rates, ignore_index=True), tests)


def _by_channel(listed: pd.DataFrame) -> pd.DataFrame:
    keys = ["marker", "subject", "channel", "inside"]
    return listed.groupby(keys, sort=False, as_index=False)[["count", "minutes"]].sum()


def _by_side(channels: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return one marker's counts and minutes, by patient: inside the zone, and outside."""
    counts, minutes = (
        channels.pivot_table(name, "subject", "inside", "sum", sort=False).reindex(
            columns=[True, False]
        )
        for name in ("count", "minutes")
    )
    return counts, minutes


def _preferences(channels: pd.DataFrame) -> pd.DataFrame:
    """Return the difference of the rates inside and outside the zone, over their sum."""
    preferences = {}
    for marker, of_marker in channels.groupby("marker", sort=False):
        counts, minutes = _by_side(of_marker)
        rates = counts / minutes
        preferences[marker] = (rates[True] - rates[False]) / rates.sum(axis=1)
    return pd.DataFrame(preferences)


def _rates(channels: pd.DataFrame, group: str) -> pd.DataFrame:
    preferences = _preferences(channels)
    tested = within_people(preferences.to_numpy(float))
    rows = []
    for index, (marker, of_marker) in enumerate(channels.groupby("marker", sort=False)):
        counts, minutes = (side.to_numpy(float) for side in _by_side(of_marker))
        mean = preferences[marker].mean()
        margin = tested.margin[index]
        margin = margin if margin > _ROUNDING else np.nan  # Equal values give no interval.
        values = (
            *("rate", group, marker, preferences[marker].count(), *(counts / minutes).mean(axis=0)),
            *(mean, max(mean - margin, -1), min(mean + margin, 1)),
            *(*incidence_ratio(counts, minutes), *_auroc(of_marker)),
            *(tested.p[index], tested.corrected[index]),
        )
        rows.append(values)
    estimates = [
        f"{n}{end}" for n in ("preference", "ratio", "auroc") for end in ("", "_low", "_high")
    ]
    columns = ["test", "group", "marker", "patients", "inside", "outside", *estimates]
    return pd.DataFrame(rows, columns=[*columns, "p", "p_corrected"])


def roc_curve(channels: pd.DataFrame, weights: Array | None = None) -> tuple[Array, Array]:
    """Return the shares of the channels outside and inside the zone that reach each rate."""
    inside = channels["inside"].to_numpy(bool)
    levels = np.unique(-channels["count"] / channels["minutes"], return_inverse=True)[1]
    weights = np.ones((1, len(inside))) if weights is None else weights
    order = np.argsort(levels)
    ends = np.bincount(levels).cumsum() - 1
    outside_sums, inside_sums = (
        np.pad((weights * side)[:, order].cumsum(axis=1)[:, ends], [(0, 0), (1, 0)])
        for side in (~inside, inside)
    )
    return outside_sums / outside_sums[:, -1:], inside_sums / inside_sums[:, -1:]


def _auroc(channels: pd.DataFrame) -> tuple[float, float, float]:
    """Pool all channels by their unscaled rates, as the patent does, and resample the patients."""
    codes, subjects = pd.factorize(channels["subject"])
    count = len(subjects)
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    false, true = roc_curve(channels, np.vstack([np.ones(count), draws])[:, codes])
    area, *resampled = np.trapezoid(true, false)
    if count < 3 or np.std(resampled) < _ROUNDING:
        return area, np.nan, np.nan
    # The bootstrap's variance of a few is too small by (count - 1) / count.
    reach = stats.t.ppf(0.975, count - 1) * np.std(resampled) * np.sqrt(count / (count - 1))
    return area, max(area - reach, 0), min(area + reach, 1)


def _between_markers(preferences: pd.DataFrame) -> Iterator[tuple[str, str, int, float, float]]:
    for other in (FALSE, ON_WAVE):
        if {ON_SPIKE, other} <= set(preferences):
            differences = (preferences[ON_SPIKE] - preferences[other]).dropna()
            if len(differences) > 2 and np.ptp(differences) > _ROUNDING:
                t, p = stats.ttest_1samp(differences, 0)
                yield "paired t", f"{ON_SPIKE} less {other}", len(differences), t, p


def _of_distributions(
    recordings: Sequence[tuple[str, str, Mapping[str, Any]]],
) -> Iterator[tuple[str, str, int, float, float]]:
    pooled: dict[tuple[str, str], dict[str, Any]] = defaultdict(lambda: defaultdict(int))
    for subject, _, totals in recordings:
        for test, by_marker in totals["tallies"].items():
            for marker, tally in by_marker.items():
                pooled[test, marker][subject] += np.array(tally)
    for (test, marker), by_subject in pooled.items():
        least = 1 if test == _MODES else _MIN_EVENTS
        differences = np.array(
            [
                inside / inside.sum() - outside / outside.sum()
                for inside, outside in by_subject.values()
                if min(inside.sum(), outside.sum()) >= least
            ]
        )
        if len(differences) < 2:
            continue
        if test == _MODES:
            found = within_people(differences[:, 1:])
            yield test, marker, len(differences), found.difference[0], found.p[0]
        else:
            distance = spectral_distance if test == _SPECTRAL else phase_distance
            yield test, marker, len(differences), *distance(differences)
