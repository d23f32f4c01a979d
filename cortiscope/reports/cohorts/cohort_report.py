"""The page of `cortiscope cohort`, whichever question it answers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cortiscope.cohorts.agreement import Agreements, Showing
from cortiscope.cohorts.change import Changes
from cortiscope.cohorts.departure import Departures
from cortiscope.cohorts.measuring import BAF, STATE
from cortiscope.cohorts.phrases import in_label
from cortiscope.io.wording import listed, p_value, score
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.cohorts import change_figures, cohort_figures
from cortiscope.reports.parts import heat_map
from cortiscope.reports.parts.card_section import card_section, predictor_badges
from cortiscope.reports.parts.page import Section, render
from decoders.statistics.cohorts.agreement import SHIFTS
from decoders.statistics.cohorts.departure import LEVEL
from features.baf.projection import projection_of

_MOST_ROWS = 12
_UNIT = "A BAF is in SDs of the predictor's training windows."


def cohort_report(
    predictor: Predictor, answer: Agreements | Departures | Changes, notes: Sequence[str]
) -> str:
    badges = predictor_badges(predictor)
    if isinstance(answer, Agreements):
        title, sections = "Agreement among people", _agreement(predictor, answer, listed(badges))
    elif isinstance(answer, Departures):
        title = f"{answer.subject} against a reference cohort"
        sections = _departure(answer, listed(badges))
    else:
        badges += ["No repetition"] * any(own.slope.unit == "blocks" for own in answer.contrasts)
        title = f"Change in {answer.subject}, by {answer.by}"
        sections = _change(predictor, answer, listed(badges))
    return render(title, answer.finding, badges, notes, [*sections, card_section(predictor)])


def _agreement(predictor: Predictor, answer: Agreements, caveat: str) -> list[Section]:
    sections = [
        Section(
            f"When do people share a state{in_label(own.label)}?",
            "Above, the share of people in the commonest state. A rare state stands out at a lower "
            "share than a usual one. Below, each person's states.",
            [cohort_figures.agreement_course(own, predictor, caveat)],
            ["From (s)", "To (s)", "State", "Highest share", "By chance", "Corrected p"],
            _episodes(own, predictor),
        )
        for own in answer.showings
    ]
    method = (
        f"Each person's sequence of states was turned round in time by a random amount, {SHIFTS:,} "
        "times. That keeps how much and how long they dwell in each state, and breaks only the "
        "timing. A moment stands out if fewer than 5% of the shifts gave anything as striking at "
        "any moment; each label is tested by itself. Agreement shows that something happened to "
        "people at the same time, and not that it was the stimulus: settling down after the start, "
        "or blinking at a cut, counts too. A state that all hold throughout counts for nothing."
    )
    return [*sections, Section("What does this show?", method)]


def _episodes(showing: Showing, predictor: Predictor) -> list[list[str]]:
    """List the runs of moments that stand out in one state."""
    own, pipeline = showing.found, predictor.pipeline
    states = np.where(own.corrected <= LEVEL, own.state, -1)
    runs = np.split(np.arange(len(states)), np.flatnonzero(np.diff(states)) + 1)
    return [
        [
            f"{run[0] * pipeline.hop:g}",
            f"{run[-1] * pipeline.hop + pipeline.window:g}",
            predictor.classes[states[run[0]]],
            f"{own.share[run].max():.0%}",
            f"{own.chance[run].mean():.0%}",
            p_value(own.corrected[run].min()),
        ]
        for run in runs
        if states[run[0]] >= 0
    ]


def _departure(answer: Departures, caveat: str) -> list[Section]:
    sections, header = [], [answer.subject, "Expected (95% of people)", "SDs off", "Corrected p"]
    for own in answer.comparisons:
        table, where = own.table, in_label(own.label)
        if len(bafs := table[table["kind"] == BAF]):
            farthest = bafs.loc[bafs["z"].abs().nlargest(_MOST_ROWS).index]
            marked = bafs["p_corrected"] <= LEVEL
            sections += [
                Section(
                    f"Which BAFs depart{where}?",
                    f"Dots mark those that depart. {own.as_far[BAF] or 'None'} of the "
                    f"{len(own.values) - 1} in the reference lie as far out in some BAF.",
                    [
                        cohort_figures.baf_map(
                            bafs, bafs["z"], marked, "SDs of the reference", caveat
                        )
                    ],
                ),
                Section(
                    f"The farthest BAFs{where}",
                    f"Some BAFs are always the farthest, even where none departs. {_UNIT}",
                    [cohort_figures.among_others(farthest, own.values, answer.subject, caveat)],
                    ["BAF", *header],
                    _departure_rows(farthest),
                ),
            ]
        rest = table[table["kind"] != BAF]
        kind = rest["kind"].iloc[0]
        title = f"Time in each state{where}" if kind == STATE else f"Mean estimates{where}"
        sections.append(Section(title, "", [], [kind.title(), *header], _departure_rows(rest)))
    allowed = f", allowing for {listed(answer.adjusted)}" * bool(answer.adjusted)
    method = (
        "Each person counts once, by their mean over all usable windows, and is compared with the "
        f"others who have the same label{allowed}. The correction is over all BAFs of one label, "
        "and apart from that over its states. A BAF departs only if it passes Holm's correction "
        "and hardly anyone in the reference lies as far out in any BAF. A departure is no "
        "diagnosis: a loose electrode, tense muscles, drowsiness or another amplifier give one too."
    )
    return [*sections, Section("What does this show?", method)]


def _departure_rows(table: pd.DataFrame) -> list[list[str]]:
    rows = []
    for own in table.to_dict("records"):
        form = ".0%" if own["kind"] == STATE else "z.2f" if own["kind"] == BAF else "z.3g"
        value, expected = format(own["value"], form), _interval(own, "expected", form)
        distance = score(own["z"], form="+z.1f")
        rows.append([own["measure"], value, expected, distance, p_value(own["p_corrected"])])
    return rows


def _change(predictor: Predictor, answer: Changes, caveat: str) -> list[Section]:
    effect = answer.effect
    heading = "Change" if answer.conditions else f"For each unit of {answer.by}"
    header = [f"{heading} (95% interval)", "Corrected p"]
    rest = [
        [
            f"{row[0]}: {answer.conditions[0]} → {own.name}" if answer.conditions else row[0],
            *row[1:],
        ]
        for own in answer.contrasts
        for row in _change_rows(own.table[own.table["kind"] != BAF], effect)
    ]
    pictures = [change_figures.outputs_by_condition(answer, predictor, caveat)]
    what = "state" if predictor.classes else "estimate"
    sections = [Section(f"How do the {what}s change?", "", pictures, [what.title(), *header], rest)]
    for own in answer.contrasts:
        if not len(bafs := own.table[own.table["kind"] == BAF]):
            continue
        ranked = bafs.assign(size=-bafs[effect].abs()).sort_values(["p", "size"])
        clearest, marked = ranked.head(_MOST_ROWS), bafs["p_corrected"] <= LEVEL
        text = "Dots mark those that pass a false discovery rate of 5%. The table has the clearest"
        if bafs["p"].isna().all():
            text = "None is tested. The table has the largest"
        when = f"from {answer.conditions[0]} to" if answer.conditions else "with"
        sections.append(
            Section(
                f"Which BAFs change {when} {own.name}?",
                f"{text}, whose sizes are flattered by being picked. {_UNIT}",
                [cohort_figures.baf_map(bafs, bafs[effect], marked, f"{heading} (SDs)", caveat)],
                ["BAF", *header],
                _change_rows(clearest, effect),
            )
        )
    if predictor.classes and (projection := projection_of(predictor.decoder)):
        timeline = change_figures.timeline_of(answer, predictor, projection)
        text = "The recordings are joined in the manifest's order, without their unusable windows."
        sections += heat_map.heat_map_sections(predictor, projection, timeline, text, caveat)
    method = (
        "These figures describe this person, and not people in general. That something changed "
        f"with the {answer.by} does not show that it caused the change, unless the order was drawn "
        "by lot and the person did not know it."
    )
    if slopes := [own.slope for own in answer.contrasts if not own.slope.unreplicated]:
        method += (
            f" The intervals rest on {listed(dict.fromkeys(map(answer.basis, slopes)))}. They "
            "allow for slow drift from one to the next, and each is for one measure alone."
        )
    return [*sections, Section("What does this show?", method)]


def _change_rows(table: pd.DataFrame, effect: str) -> list[list[str]]:
    rows = []
    for own in table.to_dict("records"):
        text = _interval(
            own, effect, "+z.2f" if (own["kind"], effect) == (BAF, "change") else "+z.3g"
        )
        if own["kind"] == STATE:
            points = {effect + end: 100 * own[effect + end] for end in ("", "_low", "_high")}
            text = _interval(points, effect, "+z.3g") + " points"
        rows.append([own["measure"], text, p_value(own["p_corrected"])])
    return rows


def _interval(row: dict[str, float], column: str, form: str) -> str:
    return score(row[column], (row[f"{column}_low"], row[f"{column}_high"]), form)
