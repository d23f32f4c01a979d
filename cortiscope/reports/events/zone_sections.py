"""The part of the page on epileptic events that compares a named onset zone with the rest."""

import numpy as np
from scipy import stats

from cortiscope.io.wording import counted, listed, number, p_value, score
from cortiscope.reports.events import epilepsy_figures as figures
from cortiscope.reports.events.epilepsy_summary import Findings
from cortiscope.reports.parts.page import Section
from features.arrays import Array
from features.epilepsy import zones
from features.epilepsy.circular import PEAK_TROUGH, TROUGH_PEAK, modes, transitions
from features.epilepsy.coupling import WAVES
from features.epilepsy.kinds import FALSE, ON_SPIKE, ON_WAVE
from features.epilepsy.rates import Census
from features.statistics import holm


def zone_sections(found: Findings, zone: Array) -> list[Section]:
    census, hfo = found.census, "pathological" in found.census.events
    kinds = found.present
    if not kinds:
        return []
    groups = kinds | (_by_phase(census) if hfo else {})
    contrasts = [zones.contrast(own, zone) for own in groups.values()]
    p_auroc, p_ratio = (
        holm(np.array([getattr(own, name) for own in contrasts])) for name in ("p_auroc", "p_ratio")
    )
    rows = [
        [
            name.capitalize(),
            number(own.inside),
            number(own.outside),
            _ratio(own),
            p_value(a),
            score(own.auroc),
            p_value(b),
        ]
        for name, own, a, b in zip(groups, contrasts, p_ratio, p_auroc, strict=True)
    ]
    true = census.only(census.events["trial_type"] != "false_ripple") if hfo else None
    sections = [
        Section(
            "Do the rates single out the onset zone?",
            f"The zone as named has {counted(int(zone.sum()), 'channel')}: "
            f"{listed(np.array(census.names)[zone], 12)}. Rates are events a minute in a channel. "
            "The ratio has the 95% interval of a Poisson GEE. The AUROC is the chance that a "
            "channel inside has a higher rate than one outside; chance is 0.50. Each column of p "
            "is adjusted for its rows by Holm's method. Neighbouring channels share events, so the "
            "p-values are optimistic.",
            [figures.zone_curves(kinds, zone, true)],
            ["Events", "Inside", "Outside", "Ratio", "p", "AUROC", "p"],
            rows,
        )
    ]
    if hfo and (tests := _tests(found, kinds, zone)):
        adjusted = holm(np.array([p for _, _, p in tests]))
        sections.append(
            Section(
                "Are its events of another kind?",
                "The Kolmogorov-Smirnov and Kuiper tests exchange whole channels, not events. The "
                "t-tests pair the periods of the recording. Tests with too few events are left "
                "out, and p is adjusted for the rest.",
                header=["Inside against outside", "Statistic", "p"],
                rows=[[*own[:2], p_value(p)] for own, p in zip(tests, adjusted, strict=True)],
            )
        )
    return sections


def _ratio(own: zones.Contrast) -> str:
    if not own.outside or not own.inside:
        return "only inside" if own.inside else "only outside"
    return f"{number(own.ratio)} ({' to '.join(map(number, own.interval))})"


def _by_phase(census: Census) -> dict[str, Census]:
    groups = {}
    for wave in WAVES:
        own = census.only(census.events[f"{wave}_phase"].notna())
        names = transitions(own.events[f"{wave}_phase"].to_numpy())
        for name in (PEAK_TROUGH, TROUGH_PEAK):
            if (names == name).sum() >= 5:
                groups[f"on {wave}, {name}"] = own.only(names == name)
    return groups


def _tests(found: Findings, kinds: dict[str, Census], zone: Array) -> list[tuple[str, str, float]]:
    census, tests = found.census, []
    for kind, own in kinds.items():
        if kind != FALSE:
            distance, p = zones.spectral_difference(own, zone)
            tests.append((f"Frequency and power: {kind}", f"KS = {distance:.2f}", p))
    for wave in WAVES:
        distance, p = zones.phase_difference(census, zone, wave)
        tests.append((f"Phase on {wave} waves", f"Kuiper's V = {distance:.2f}", p))
        table, phases = np.zeros((2, 2), dtype=int), census.events[f"{wave}_phase"]
        for row, own in phases.dropna().groupby(census.rows[phases.notna()]):
            if count := len(modes(own.to_numpy()).means):
                table[int(zone[row]), count - 1] += 1
        if table.any(axis=0).all() and table.any(axis=1).all():
            shares = " against ".join(f"{two} of {one + two}" for one, two in table[::-1])
            name = f"Channels with two phases, not one, on {wave} waves"
            tests.append((name, shares, stats.fisher_exact(table).pvalue))
    for other in (FALSE, ON_WAVE):
        if {ON_SPIKE, other} <= kinds.keys():
            t, p = zones.better_marker(kinds[ON_SPIKE], kinds[other], zone)
            tests.append((f"Preference of {ON_SPIKE}, less that of {other}", f"t = {t:.1f}", p))
    return [own for own in tests if np.isfinite(own[2])]
