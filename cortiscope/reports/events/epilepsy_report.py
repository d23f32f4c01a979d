"""The clinician's page on ripples or spikes."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from pprint import pformat
from typing import Any, cast

import numpy as np

from cortiscope.io.wording import counted, p_value, score
from cortiscope.reports.events import epilepsy_figures as figures
from cortiscope.reports.events.epilepsy_gallery import gallery
from cortiscope.reports.events.epilepsy_summary import Findings, summary
from cortiscope.reports.events.spread_sections import spread_sections
from cortiscope.reports.events.zone_sections import zone_sections
from cortiscope.reports.parts.page import (
    RESEARCH_AID,
    Fact,
    Facts,
    Section,
    configuration,
    render,
    without_folder,
)
from features.epilepsy import sites
from features.epilepsy.circular import modes
from features.epilepsy.coupling import WAVES
from features.epilepsy.hfo import HfoMethod
from features.epilepsy.kinds import MUSCLE, kinds_of
from features.epilepsy.rates import Census

_BRIEF, _LEADERS, _FEWEST_PHASES = 300, 3, 8


def epilepsy_report(found: Findings, notes: Sequence[str]) -> str:
    census, hfo = found.census, isinstance(found.method, HfoMethod)
    kinds, name = found.present, found.signals.electrodes.name
    badges, notes, sections = [RESEARCH_AID], without_folder(notes, name), []
    if hfo and kinds and found.reference is None:
        badges.append("Unvalidated probabilities")
    if census.seconds.sum(axis=1).max() < _BRIEF:
        notes.append("Rates from under five minutes are unsure, and vary with sleep and the hour.")
    if kinds and not hfo:
        notes.append("Healthy EEG has sharp waves too, at up to a few a minute. See the examples.")
    if muscle := int((kinds_of(census.events) == MUSCLE).sum()):
        notes.append(f"ICA traced {counted(muscle, 'event')} to muscle. They count in no rate.")
    if kinds:
        sections = [_sites(found), _ranking(found, kinds), _gallery(found), _stability(kinds)]
        sections += _coupling(census) if hfo else spread_sections(census.events)
        sections += zone_sections(found, found.zone) if found.zone is not None else []
    sections += [_all_channels(found), _settings(found)]
    title = f"{'Ripples' if hfo else 'Spikes'} in {Path(name).name}"
    return render(title, summary(found), badges, notes, sections, _facts(found))


def _facts(found: Findings) -> Facts:
    method = "Spikes are found on each channel by their shape, against that channel's background."
    if isinstance(found.method, HfoMethod):
        method = (
            "Bursts of high frequency are found on each channel, and told from the ringing of "
            "sharp transients by their shape on a map of time and frequency."
        )
    return {
        Fact.METHOD: method,
        Fact.VALIDATION: "The detector was checked on simulated signals, and has not been compared "
        "with clinicians' marks. Look at the examples before you trust a rate.",
    }


def _rate(census: Census) -> list[str]:
    return [
        score(rate, (low, high), ".1f") for _, rate, low, high in zip(*census.rates(), strict=True)
    ]


def _sites(found: Findings) -> Section:
    census, criteria = found.census, found.criteria
    least = f"at least {criteria.count:g} in all and {criteria.rate:g} a minute"
    chosen = {"Putatively epileptogenic": sites.epileptogenic(census, criteria)}
    text = f"A site is putatively epileptogenic if it has spikes, {least}."
    if isinstance(found.method, HfoMethod):
        chosen["Putatively memory-related"] = sites.memory_related(census, criteria)
        origin = "default values that were fitted to no patient, and are unvalidated"
        if found.reference is not None:
            origin = (
                f"your reference set of {counted(len(found.reference.recordings), 'recording')}"
            )
        text = (
            "A site is putatively epileptogenic if it has events that are pathological with a "
            f"probability of {criteria.probability:g} or more, {least}. Failing that, it is "
            "putatively memory-related if it has as many ripples on slower waves that are as "
            f"likely to be physiological. The probabilities come from {origin}. False ripples "
            "count too if they reach that probability, since they mark sharp transients."
        )
    if ranges := [
        f"{key} from {low:g} to {high:g}" for key, (low, high) in criteria.ranges.items()
    ]:
        text += f" Only events with {' and '.join(ranges)} count."
    rows, doubts = [], dict.fromkeys(found.pulsing, "Keeps a pulse, and may be the heart")
    for name, own in chosen.items():
        counts, rates = own.census.rates().count, _rate(own.census)
        rows += [
            [census.names[row], doubts.get(row, name), f"{counts[row]:,}", rates[row]]
            for row in own.rows
        ]
    text += " No site meets them." * (not rows) + " --criteria sets your own."
    header = ["Channel", "Site", "Events", "Events a minute (95% interval)"]
    return Section("Which sites meet the criteria?", text, header=header, rows=rows)


def _ranking(found: Findings, kinds: dict[str, Census]) -> Section:
    text = (
        "The leading channels, with 95% intervals. These are Poisson's, widened where events come "
        "in runs. The dotted line is the median channel."
    )
    text += " Orange squares are in the onset zone." * (found.zone is not None)
    if isinstance(found.method, HfoMethod):
        text += " A false ripple is the ringing of a sharp transient in the filter."
    return Section("Which channels have the most?", text, [figures.ranking(kinds, found.zone)])


def _stability(kinds: dict[str, Census]) -> Section:
    rows = []
    for kind, own in kinds.items():
        shares = own.leading_share(_LEADERS)
        leading = (f"{own.names[row]} {shares[row]:.0%}" for row in figures.leaders(own, _LEADERS))
        rows.append([kind.capitalize(), score(own.halves_agree()), ", ".join(leading)])
    commonest = sorted(kinds, key=lambda kind: -len(kinds[kind].events))[:3]
    periods = len(kinds[commonest[0]].edges) - 1
    return Section(
        "Do they stay the same over time?",
        f"The recording is cut into {periods} periods; grey ones were not searched. The table "
        "gives the rank correlation of the channels' rates between the two halves, and in how many "
        f"of the periods with events each leading channel was among the first {_LEADERS}.",
        [figures.over_time(kinds[kind], kind.capitalize()) for kind in kinds if kind in commonest],
        ["Events", "Halves agree", "Among the leaders"],
        rows,
    )


def _gallery(found: Findings) -> Section:
    text = "The strongest, the middle and the weakest of each kind, shaded."
    if isinstance(found.method, HfoMethod):
        text += (
            " A true ripple is an island of closed contours, and orange is its boundary. A false "
            "one is a candle that stays open at the foot of the map. Where a title has a star, the "
            "map is of the signal less its spike, whose candle hid the island."
        )
    return Section("What do they look like?", text, gallery(found))


def _coupling(census: Census) -> list[Section]:
    events, waves, rows = census.events, {}, []
    for wave in WAVES:
        own = events[events[f"{wave}_phase"].notna()]
        if len(own) < _FEWEST_PHASES:
            continue
        waves[wave] = own[f"{wave}_phase"].to_numpy()
        busiest = own["channel"].value_counts()[:4]
        groups = {"All": waves[wave]} | {
            name: waves[wave][own["channel"] == name]
            for name in busiest.index[(busiest >= _FEWEST_PHASES) & (busiest < len(own))]
        }
        for name, phases in groups.items():
            found = modes(phases)
            means = " and ".join(f"{round(mean) % 360}°" for mean in found.means) or "none"
            tests = p_value(found.rayleigh), p_value(found.kuiper)
            rows.append([wave.capitalize(), name, f"{len(phases):,}", means, *tests])
    title = "At what phase of slower waves do they come?"
    if not waves:
        return [
            Section(
                title, f"No kind of wave carries {_FEWEST_PHASES} ripples, so it cannot be told."
            )
        ]
    text = (
        "Phases are of the wave as recorded, so a reversed pair turns them by 180°. The dotted "
        "line is no coupling. The colours are the two clusters, or where there are not two, the "
        "halves of the cycle. Rayleigh's test finds one preferred phase, and Kuiper's also two "
        "opposite ones; these p-values are not adjusted."
    )
    header = ["Wave", "Channel", "Ripples", "Preferred phase", "Rayleigh p", "Kuiper p"]
    return [Section(title, text, [figures.phases(waves)], header, rows)]


def _all_channels(found: Findings) -> Section:
    census, rates = found.census, {kind: _rate(own) for kind, own in found.by_kind.items()}
    order = np.argsort(-census.rates().rate, kind="stable")
    rows = [
        [
            census.names[row],
            f"{census.seconds[row].sum():.0f}",
            *(own[row] for own in rates.values()),
        ]
        for row in order
    ]
    header = ["Channel", "Searched (s)", *map(str.capitalize, rates)]
    text = "Events a minute, with 95% intervals."
    return Section("All channels", text, header=header, rows=rows, folded=True)


def _settings(found: Findings) -> Section:
    settings = asdict(cast(Any, found.method)) | {"criteria": asdict(found.criteria)}
    return configuration({key: pformat(value, sort_dicts=False) for key, value in settings.items()})
