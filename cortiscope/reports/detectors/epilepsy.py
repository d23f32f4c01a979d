"""The clinician's page on ripples or spikes: their sites, rates, spread and onset zone.

The ripples' kinds and phase coupling follow Weiss et al. (2025), US patent 12,390,143.
"""

from dataclasses import asdict
from pathlib import Path
from pprint import pformat
from typing import Any, cast

import numpy as np

from cortiscope.detection.epilepsy_findings import EpilepsyFindings
from cortiscope.detection.results import Detection
from cortiscope.io.wording import counted, joined, listed, number, p_value, score
from cortiscope.reports.detectors import epilepsy_figures as figures
from cortiscope.reports.detectors.contents import DetectorPage
from cortiscope.reports.detectors.epilepsy_examples import example_section
from cortiscope.reports.detectors.onset_zone import zone_sections
from cortiscope.reports.detectors.spread import spread_sections
from cortiscope.reports.parts.page import RESEARCH_AID, Fact, Facts, Section, configuration
from features.epilepsy import sites
from features.epilepsy.backgrounds import LOUD_RATIO, PROMINENT_RATIO
from features.epilepsy.coupling import WAVES, modes
from features.epilepsy.hfo import HfoMethod
from features.epilepsy.kinds import MUSCLE, kinds_of
from features.epilepsy.rates import Census
from features.epilepsy.reference import UNDETERMINED

_LEADING_CHANNELS = 3
_MIN_COUPLED_RIPPLES = 8
_MAX_QUIET_STRETCHES = 200


def page(detection: Detection) -> DetectorPage:
    findings: EpilepsyFindings = detection.details
    census, hfo = findings.census, isinstance(findings.method, HfoMethod)
    kinds, name = findings.present, findings.signals.electrodes.name
    badges = [RESEARCH_AID]
    notes = []
    sections = []
    if hfo and kinds and findings.reference is None:
        badges.append("Unvalidated probabilities")
    if muscle := int((kinds_of(census.events) == MUSCLE).sum()):
        notes.append(f"ICA traced {counted(muscle, 'event')} to muscle. They count in no rate.")
    if kinds:
        sections = [
            _sites(findings),
            _ranking(findings, kinds),
            example_section(findings),
            _stability(kinds),
        ]
        sections += _coupling(census) if hfo else spread_sections(census.events)
        if findings.zone is not None:
            sections += zone_sections(findings, kinds, findings.zone)
    sections += [*_ripple_band(findings), *_quiet_stretches(findings)]
    sections += [_all_channels(findings), _settings(findings)]
    title = f"{'Ripples' if hfo else 'Spikes'} in {Path(name).name}"
    return DetectorPage(title, sections, _facts(findings), badges, notes)


def _facts(findings: EpilepsyFindings) -> Facts:
    method = "Spikes are found on each channel by their shape, against that channel's background."
    checks = "The detector was checked on simulated signals, and not against clinicians' marks."
    if isinstance(findings.method, HfoMethod):
        method = (
            "Bursts of high frequency are found on each channel, and told from the ringing of "
            "sharp transients by their shape on a map of time and frequency."
        )
        checks += " In real signal, it missed most of the ripples that another detector marked."
    return {
        Fact.METHOD: method,
        Fact.VALIDATION: f"{checks} Look at the examples before you trust a rate.",
    }


def _rate_cells(census: Census) -> list[str]:
    return [
        score(rate, (low, high), ".1f") for _, rate, low, high in zip(*census.rates(), strict=True)
    ]


def _sites(findings: EpilepsyFindings) -> Section:
    census, criteria = findings.census, findings.criteria
    title = "Which sites meet the criteria?"
    if not (judged := criteria.long_enough(census)).any():
        text = (
            f"No site is judged from under {criteria.minutes:g} minutes of signal, as rates come "
            "in runs, and vary with sleep and the hour. The intervals below show how uncertain "
            "the rates are."
        )
        return Section(title, text)
    minimum = f"at least {criteria.count:g} in all and {criteria.rate:g} a minute"
    chosen = {"Putatively epileptogenic": sites.epileptogenic(census, criteria)}
    text = f"A site is putatively epileptogenic if it has spikes, {minimum}."
    if isinstance(findings.method, HfoMethod):
        chosen["Putatively memory-related"] = sites.memory_related(census, criteria)
        origin = "default values that were fitted to no patient, and are unvalidated"
        if findings.reference is not None:
            origin = (
                f"your reference set of {counted(len(findings.reference.recordings), 'recording')}"
            )
        text = (
            "A site is putatively epileptogenic if it has events that are pathological with a "
            f"probability of {criteria.probability:g} or more, {minimum}. Failing that, it is "
            "putatively memory-related if it has as many ripples on slower waves that are as "
            f"likely to be physiological. The probabilities come from {origin}. False ripples "
            "count too if they reach that probability, since they mark sharp transients. "
            f"{(census.events['verdict'] == UNDETERMINED).mean():.0%} of the events are "
            "undetermined, and count for neither."
        )
    if not judged.all():
        text += (
            f" With under {criteria.minutes:g} minutes of usable signal, these are not judged: "
            f"{listed(np.array(census.names)[~judged], 12)}."
        )
    if ranges := [
        f"{key} from {low:g} to {high:g}" for key, (low, high) in criteria.ranges.items()
    ]:
        text += f" Only events with {joined(ranges)} count."
    rows = []
    doubts = dict.fromkeys(findings.pulsing, "Periodic, and may be the ECG")
    for name, selection in chosen.items():
        counts, rates = selection.census.rates().count, _rate_cells(selection.census)
        rows += [
            [census.names[row], doubts.get(row, name), f"{counts[row]:,}", rates[row]]
            for row in selection.rows
        ]
    if not rows:
        text += " No site meets them."
    text += " To set other criteria, use --criteria."
    header = ["Channel", "Site", "Events", "Events a minute (95% interval)"]
    return Section(title, text, header=header, rows=rows)


def _ranking(findings: EpilepsyFindings, kinds: dict[str, Census]) -> Section:
    text = (
        "The leading channels, with 95% intervals. These are Poisson's, widened where events come "
        "in runs. The dotted line is the median channel, and lies on the axis if that has none."
    )
    if findings.zone is not None:
        text += " Orange squares are in the onset zone."
    if isinstance(findings.method, HfoMethod):
        text += " A false ripple is the ringing of a sharp transient in the filter."
    return Section(
        "Which channels have the most events?", text, [figures.ranking(kinds, findings.zone)]
    )


def _stability(kinds: dict[str, Census]) -> Section:
    rows = []
    for kind, census in kinds.items():
        shares = census.leading_share(_LEADING_CHANNELS)
        leading = (
            f"{census.names[row]} {shares[row]:.0%}"
            for row in figures.leaders(census, _LEADING_CHANNELS)
        )
        rows.append([kind.capitalize(), score(census.halves_agree()), ", ".join(leading)])
    commonest = sorted(kinds, key=lambda kind: -len(kinds[kind].events))[:3]
    periods = len(kinds[commonest[0]].edges) - 1
    return Section(
        "Are the channels' rates stable over time?",
        f"The recording is cut into {periods} periods; grey ones were not searched. The table "
        "gives the rank correlation of the channels' rates between the two halves, and in how many "
        f"of the periods with events each leading channel was among the first {_LEADING_CHANNELS}.",
        [figures.over_time(kinds[kind], kind.capitalize()) for kind in kinds if kind in commonest],
        ["Events", "Rank correlation of the halves", "Periods among the leading channels"],
        rows,
    )


def _coupling(census: Census) -> list[Section]:
    events = census.events
    waves = {}
    rows = []
    for wave in WAVES:
        coupled = events[events[f"{wave}_phase"].notna()]
        if len(coupled) < _MIN_COUPLED_RIPPLES:
            continue
        waves[wave] = coupled[f"{wave}_phase"].to_numpy()
        busiest = coupled["channel"].value_counts()[:4]
        groups = {"All": waves[wave]} | {
            name: waves[wave][coupled["channel"] == name]
            for name in busiest.index[(busiest >= _MIN_COUPLED_RIPPLES) & (busiest < len(coupled))]
        }
        for name, phases in groups.items():
            clusters = modes(phases)
            means = joined(f"{round(mean) % 360}°" for mean in clusters.means) or "none"
            tests = p_value(clusters.rayleigh), p_value(clusters.kuiper)
            rows.append([wave.capitalize(), name, f"{len(phases):,}", means, *tests])
    title = "At what phase of slower waves do ripples occur?"
    if not waves:
        text = (
            f"No kind of wave carries {_MIN_COUPLED_RIPPLES} ripples, so no preferred phase "
            "can be estimated."
        )
        return [Section(title, text)]
    text = (
        "Phases are of the wave as recorded, so a reversed pair turns them by 180°. The dotted "
        "line marks the absence of coupling. The colours are the two clusters, or where there are "
        "not two, the halves of the cycle. Rayleigh's test finds one preferred phase, and "
        "Kuiper's also two opposite ones; these p-values are not adjusted."
    )
    header = ["Wave", "Channel", "Ripples", "Preferred phase", "Rayleigh p", "Kuiper p"]
    return [Section(title, text, [figures.phases(waves)], header, rows)]


def _ripple_band(findings: EpilepsyFindings) -> list[Section]:
    band = findings.census.ripple_band
    if not isinstance(findings.method, HfoMethod) or band is None or band["rms"].isna().all():
        return []
    band = band.dropna(subset="rms").sort_values(["continuous", "rms"], ascending=False)
    text = (
        "An event must stand out from its own channel, so a channel that ripples throughout gives "
        "few. This is each channel's usual activity at 80 to 250 Hz, without mains hum. It counts "
        f"as continuous at {LOUD_RATIO:g} times the median channel's, or with a hump of "
        f"{PROMINENT_RATIO:g} times the slope of its own spectrum. Healthy cortex, muscle and a "
        "poor contact can do that too."
    )
    rows = [
        [channel, number(rms), score(relative, form=".1f"), f"{hump:.1f}"]
        for channel, rms, relative, hump, _ in band[band["continuous"]].itertuples(index=False)
    ]
    header = ["Continuous channel", "RMS (µV)", "Times the median channel", "Hump"]
    text += "" if rows else " No channel is continuous."
    title = "Does any channel ripple throughout?"
    return [Section(title, text, [figures.ripple_band(band)], header, rows)]


def _quiet_stretches(findings: EpilepsyFindings) -> list[Section]:
    census, by_level = findings.census, findings.method.by_level
    searched = "Against its own background" if by_level else "With the rest"
    rows = [
        [
            census.names[row],
            f"{onset:.0f} to {end:.0f}",
            f"{gain:.0%}",
            "Not at all: it seems unplugged" if unplugged else searched,
        ]
        for row, onset, end, gain, unplugged in census.quiet[:_MAX_QUIET_STRETCHES]
    ]
    text = (
        f"In {counted(len(census.quiet), 'place')}, a channel fell well below its usual amplitude, "
        "as with a loose lead or a change of gain. Amplitudes there are as recorded. "
    )
    text += (
        "These stretches do not affect the threshold for the rest of the channel."
        if by_level
        else "These stretches lower the threshold for the rest of the channel."
    )
    header = ["Channel", "Time (s)", "Of the usual amplitude", "Searched"]
    title = "Where did a channel's amplitude drop?"
    return [Section(title, text, header=header, rows=rows, folded=len(rows) > 12)] if rows else []


def _all_channels(findings: EpilepsyFindings) -> Section:
    census = findings.census
    rates = {kind: _rate_cells(of_kind) for kind, of_kind in findings.by_kind.items()}
    order = np.argsort(-census.rates().rate, kind="stable")
    rows = [
        [
            census.names[row],
            f"{census.seconds[row].sum():.0f}",
            *(cells[row] for cells in rates.values()),
        ]
        for row in order
    ]
    header = ["Channel", "Searched (s)", *map(str.capitalize, rates)]
    text = "Events a minute, with 95% intervals."
    return Section("All channels", text, header=header, rows=rows, folded=True)


def _settings(findings: EpilepsyFindings) -> Section:
    settings = asdict(cast(Any, findings.method)) | {"criteria": asdict(findings.criteria)}
    return configuration({key: pformat(value, sort_dicts=False) for key, value in settings.items()})
