"""The sections that set one patient's seizure onset zone against their other channels."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from cortiscope.detection.epilepsy_findings import EpilepsyFindings
from cortiscope.io.colours import COLOURS
from cortiscope.io.wording import counted, listed, number, p_value, score
from cortiscope.reports.parts.drawing import CHANCE, FLAGGED, MODEL, as_picture, figure
from cortiscope.reports.parts.page import Section
from features.arrays import Array
from features.epilepsy import sites
from features.epilepsy.coupling import PEAK_TROUGH, TROUGH_PEAK, WAVES, modes, transitions
from features.epilepsy.kinds import FALSE, ON_SPIKE, ON_WAVE
from features.epilepsy.rates import Census
from features.statistics import holm


def zone_sections(
    findings: EpilepsyFindings, kinds: dict[str, Census], zone: Array
) -> list[Section]:
    census, hfo = findings.census, "pathological" in findings.census.events
    groups = kinds | (_by_phase(census) if hfo else {})
    contrasts = [sites.contrast(group, zone) for group in groups.values()]
    p_auroc, p_ratio = (
        holm(np.array([getattr(contrast, name) for contrast in contrasts]))
        for name in ("p_auroc", "p_ratio")
    )
    rows = [
        [
            name.capitalize(),
            number(contrast.inside),
            number(contrast.outside),
            _ratio(contrast),
            p_value(ratio_p),
            score(contrast.auroc),
            p_value(auroc_p),
        ]
        for name, contrast, ratio_p, auroc_p in zip(
            groups, contrasts, p_ratio, p_auroc, strict=True
        )
    ]
    true_ripples = census.only(census.events["trial_type"] != "false_ripple") if hfo else None
    sections = [
        Section(
            "Do the rates single out the onset zone?",
            f"The zone as named has {counted(int(zone.sum()), 'channel')}: "
            f"{listed(np.array(census.names)[zone], 12)}. Rates are events a minute in a channel. "
            "The ratio has the 95% interval of a Poisson GEE. The AUROC is the chance that a "
            "channel inside has a higher rate than one outside; chance is 0.50. Each column of p "
            "is adjusted for its rows by Holm's method. Neighbouring channels share events, so the "
            "p-values are optimistic.",
            [_zone_curves(kinds, zone, true_ripples)],
            ["Events", "Inside", "Outside", "Ratio", "p of the ratio", "AUROC", "p of the AUROC"],
            rows,
        )
    ]
    if hfo and (tests := _zone_tests(findings, kinds, zone)):
        adjusted = holm(np.array([p for _, _, p in tests]))
        sections.append(
            Section(
                "Do the events in the onset zone differ from the others?",
                "The Kolmogorov-Smirnov and Kuiper tests exchange whole channels, not events. The "
                "t-tests pair the periods of the recording. Tests with too few events are left "
                "out, and p is adjusted for the rest.",
                header=["Inside against outside", "Statistic", "p"],
                rows=[[*test[:2], p_value(p)] for test, p in zip(tests, adjusted, strict=True)],
            )
        )
    return sections


def _ratio(contrast: sites.ZoneContrast) -> str:
    if not contrast.outside or not contrast.inside:
        return "only inside" if contrast.inside else "only outside"
    return f"{number(contrast.ratio)} ({' to '.join(map(number, contrast.interval))})"


def _by_phase(census: Census) -> dict[str, Census]:
    groups = {}
    for wave in WAVES:
        coupled = census.only(census.events[f"{wave}_phase"].notna())
        names = transitions(coupled.events[f"{wave}_phase"].to_numpy())
        for name in (PEAK_TROUGH, TROUGH_PEAK):
            if (names == name).sum() >= 5:
                groups[f"on {wave}, {name}"] = coupled.only(names == name)
    return groups


def _zone_tests(
    findings: EpilepsyFindings, kinds: dict[str, Census], zone: Array
) -> list[tuple[str, str, float]]:
    census = findings.census
    tests = []
    for kind, of_kind in kinds.items():
        if kind != FALSE:
            distance, p = sites.spectral_difference(of_kind, zone)
            tests.append((f"Frequency and power: {kind}", f"KS = {distance:.2f}", p))
    for wave in WAVES:
        distance, p = sites.phase_difference(census, zone, wave)
        tests.append((f"Phase on {wave} waves", f"Kuiper's V = {distance:.2f}", p))
        table, phases = np.zeros((2, 2), dtype=int), census.events[f"{wave}_phase"]
        for row, degrees in phases.dropna().groupby(census.rows[phases.notna()]):
            if count := len(modes(degrees.to_numpy()).means):
                table[int(zone[row]), count - 1] += 1
        if table.any(axis=0).all() and table.any(axis=1).all():
            shares = " against ".join(
                f"{bimodal} of {unimodal + bimodal}" for unimodal, bimodal in table[::-1]
            )
            name = f"Channels with two phases, not one, on {wave} waves"
            tests.append((name, shares, stats.fisher_exact(table).pvalue))
    for kind_compared in (FALSE, ON_WAVE):
        if {ON_SPIKE, kind_compared} <= kinds.keys():
            t, p = sites.better_marker(kinds[ON_SPIKE], kinds[kind_compared], zone)
            tests.append(
                (f"Preference of {ON_SPIKE}, less that of {kind_compared}", f"t = {t:.1f}", p)
            )
    return [test for test in tests if np.isfinite(test[2])]


@as_picture(
    "How well each kind's rate picks out the onset zone, and the events' frequency and power"
)
def _zone_curves(kinds: Mapping[str, Census], zone: Array, true_ripples: Census | None) -> Figure:
    fig = figure(3.9)
    axes = fig.add_subplot(1, 2, 1)
    styles: Sequence[str] = ("-", "--", "-.", ":", "-")
    for (kind, census), colour, style in zip(kinds.items(), COLOURS, styles, strict=False):
        rates = census.rates().rate
        searched = np.isfinite(rates)
        ranks = stats.rankdata(-rates[searched], "dense")
        x, y = (
            np.bincount(ranks, side).cumsum() / side.sum()
            for side in (~zone[searched], zone[searched])
        )
        axes.plot(x, y, style, color=colour, label=kind)
    axes.plot([0, 1], [0, 1], color=CHANCE, lw=0.8, label="chance")
    axes.set(xlabel="Share of other channels", ylabel="Share of the zone's channels")
    axes.set_title("ROC curve: does the rate find the onset zone?")
    axes.legend(loc="lower right", fontsize=9)
    if true_ripples is not None and len(true_ripples.events):
        axes, inside = fig.add_subplot(1, 2, 2), zone[true_ripples.rows]
        for side, colour, mark, name in (
            (~inside, MODEL, "o", "outside"),
            (inside, FLAGGED, "s", "inside"),
        ):
            x, y = (true_ripples.events[column][side] for column in ("frequency", "power"))
            axes.plot(x, y, mark, ms=3, alpha=0.5, color=colour, label=name, rasterized=True)
        axes.set(yscale="log", xlabel="Frequency (Hz)", ylabel="Power (µV²)")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.set_title("Are ripples in the zone faster or stronger?")
        axes.legend(fontsize=9)
    return fig
