"""The page of `cortiscope cohort`, whichever question it answers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cortiscope.cohorts.agreement import Agreements, StimulusAgreement
from cortiscope.cohorts.change import ChangeResults
from cortiscope.cohorts.departure import Departures
from cortiscope.cohorts.measuring import BAF, STATE, in_label
from cortiscope.io.colours import COLOURS, class_colours
from cortiscope.io.wording import joined, listed, p_value, score
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts import heat_map
from cortiscope.reports.parts.card_section import card_section, predictor_badges
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    DIVERGING_CMAP,
    FLAGGED,
    MAX_COLUMNS,
    UNUSABLE,
    as_picture,
    class_legend,
    draw_states,
    figure,
    grid_figure,
    name_rows,
    shorten,
    time_unit,
)
from cortiscope.reports.parts.heat_map import FeatureTimeline
from cortiscope.reports.parts.page import Section, render
from decoders.statistics.cohorts import LEVEL, SHIFTS
from features.arrays import Array, evenly
from features.baf.projection import Projection

_MAX_ROWS = 12
_BAF_UNIT_NOTE = "A BAF is in SDs of the predictor's training windows."
_MAX_NAMES = 32
_MAX_PANELS = 12
_PANELS_IN_A_ROW = 3
_MAX_PARTS = 12


def cohort_report(
    predictor: Predictor, result: Agreements | Departures | ChangeResults, notes: Sequence[str]
) -> str:
    badges = predictor_badges(predictor)
    if isinstance(result, Agreements):
        title = "Agreement among people"
        sections = _agreement(predictor, result, listed(badges))
    elif isinstance(result, Departures):
        title = f"{result.subject} against a reference cohort"
        sections = _departure(result, listed(badges))
    else:
        if any(contrast.slope.unit == "blocks" for contrast in result.contrasts):
            badges.append("No repetition")
        title = f"Change in {result.subject}, by {result.by}"
        sections = _change(predictor, result, listed(badges))
    return render(title, result.finding, badges, notes, [*sections, card_section(predictor)])


def _agreement(predictor: Predictor, result: Agreements, caveat: str) -> list[Section]:
    sections = [
        Section(
            f"When do people share a state{in_label(showing.label)}?",
            "Above, the share of people in the commonest state. A rare state stands out at a lower "
            "share than a usual one. Below, each person's states.",
            [_agreement_course(showing, predictor, caveat)],
            ["From (s)", "To (s)", "State", "Highest share", "Its usual share", "Corrected p"],
            _episodes(showing, predictor),
        )
        for showing in result.showings
    ]
    method = (
        f"Each person's sequence of states was shifted circularly by a random time, {SHIFTS:,} "
        "times. That keeps how much and how long they dwell in each state, and breaks only the "
        "timing. A moment stands out if fewer than 5% of the shifts gave anything as striking at "
        "any moment; each label is tested by itself. Agreement shows that something happened to "
        "people at the same time, and not that it was the stimulus: settling down after the start, "
        "or blinking at a cut, counts too. A state that everyone is in throughout shows no "
        "agreement."
    )
    return [*sections, Section("What can be concluded?", method)]


def _episodes(showing: StimulusAgreement, predictor: Predictor) -> list[list[str]]:
    """List the runs of moments that stand out in one state."""
    agreement, pipeline = showing.agreement, predictor.pipeline
    states = np.where(agreement.corrected <= LEVEL, agreement.state, -1)
    runs = np.split(np.arange(len(states)), np.flatnonzero(np.diff(states)) + 1)
    return [
        [
            f"{run[0] * pipeline.hop:g}",
            f"{run[-1] * pipeline.hop + pipeline.window:g}",
            predictor.classes[states[run[0]]],
            f"{agreement.share[run].max():.0%}",
            f"{np.nanmean(agreement.shares[:, states[run[0]]]):.0%}",
            p_value(agreement.corrected[run].min()),
        ]
        for run in runs
        if states[run[0]] >= 0
    ]


def _departure(result: Departures, caveat: str) -> list[Section]:
    sections = []
    header = [result.subject, "Expected (95% of people)", "Deviation (SD)", "Corrected p"]
    for comparison in result.comparisons:
        table, label_phrase = comparison.table, in_label(comparison.label)
        if len(bafs := table[table["kind"] == BAF]):
            farthest = bafs.loc[bafs["z"].abs().nlargest(_MAX_ROWS).index]
            marked = bafs["p_corrected"] <= LEVEL
            sections += [
                Section(
                    f"Which BAFs depart{label_phrase}?",
                    "Dots mark the BAFs that depart from the reference. "
                    f"{comparison.as_far[BAF] or 'None'} of the {len(comparison.values) - 1} in "
                    "the reference lie as far out in some BAF.",
                    [_baf_map(bafs, bafs["z"], marked, "SDs of the reference", caveat)],
                ),
                Section(
                    f"The farthest BAFs{label_phrase}",
                    f"Some BAFs are always the farthest, even where none departs. {_BAF_UNIT_NOTE}",
                    [
                        _person_against_reference(
                            farthest, comparison.values, result.subject, caveat
                        )
                    ],
                    ["BAF", *header],
                    _departure_rows(farthest),
                ),
            ]
        outputs = table[table["kind"] != BAF]
        kind = outputs["kind"].iloc[0]
        title = (
            f"Time in each state{label_phrase}"
            if kind == STATE
            else f"Mean estimates{label_phrase}"
        )
        sections.append(Section(title, "", [], [kind.title(), *header], _departure_rows(outputs)))
    allowed = f", allowing for {joined(result.adjusted)}" if result.adjusted else ""
    method = (
        "Each person counts once, by their mean over all usable windows, and is compared with the "
        f"others who have the same label{allowed}. The correction is over all BAFs of one label, "
        "and apart from that over its states. A BAF departs only if it passes Holm's correction "
        "and hardly anyone in the reference lies as far out in any BAF. A departure is not a "
        "diagnosis: a loose electrode, tense muscles, drowsiness or another amplifier give one "
        "too."
    )
    return [*sections, Section("What can be concluded?", method)]


def _departure_rows(table: pd.DataFrame) -> list[list[str]]:
    rows = []
    for row in table.to_dict("records"):
        form = ".0%" if row["kind"] == STATE else "z.2f" if row["kind"] == BAF else "z.3g"
        value, expected = format(row["value"], form), _interval(row, "expected", form)
        distance = score(row["z"], form="+z.1f")
        rows.append([row["measure"], value, expected, distance, p_value(row["p_corrected"])])
    return rows


def _change(predictor: Predictor, result: ChangeResults, caveat: str) -> list[Section]:
    effect = result.effect
    heading = "Change" if result.conditions else f"For each unit of {result.by}"
    tested = any(contrast.table["p"].notna().any() for contrast in result.contrasts)
    header = [f"{heading} (95% interval)" if tested else heading, "Corrected p"]
    outputs = [
        [
            f"{row[0]}: {result.conditions[0]} → {contrast.name}" if result.conditions else row[0],
            *row[1:],
        ]
        for contrast in result.contrasts
        for row in _change_rows(contrast.table[contrast.table["kind"] != BAF], effect)
    ]
    pictures = [_outputs_by_condition(result, predictor, caveat)]
    noun = "state" if predictor.classes else "estimate"
    sections = [
        Section(f"How do the {noun}s change?", "", pictures, [noun.title(), *header], outputs)
    ]
    for contrast in result.contrasts:
        if not len(bafs := contrast.table[contrast.table["kind"] == BAF]):
            continue
        ranked = bafs.assign(size=-bafs[effect].abs()).sort_values(["p", "size"])
        clearest, marked = ranked.head(_MAX_ROWS), bafs["p_corrected"] <= LEVEL
        text = (
            "Dots mark the BAFs that pass a false discovery rate of 5%. The table has the clearest"
        )
        if bafs["p"].isna().all():
            text = "No change is tested. The table has the largest"
        relation = f"from {result.conditions[0]} to" if result.conditions else "with"
        sections.append(
            Section(
                f"Which BAFs change {relation} {contrast.name}?",
                f"{text}, whose sizes are overestimated by that selection. {_BAF_UNIT_NOTE}",
                [_baf_map(bafs, bafs[effect], marked, f"{heading} (SDs)", caveat)],
                ["BAF", *header],
                _change_rows(clearest, effect),
            )
        )
    if predictor.classes and (projection := predictor.decoder.extractor_of(Projection)):
        timeline = _condition_timeline(result, predictor, projection)
        text = "The recordings are joined in the manifest's order, without their unusable windows."
        sections += heat_map.heat_map_sections(predictor, projection, timeline, text, caveat)
    method = (
        "These figures describe this person, and not people in general. That something changed "
        f"with the {result.by} does not show that it caused the change, unless the order was "
        "randomised and the person did not know it."
    )
    if slopes := [
        contrast.slope for contrast in result.contrasts if not contrast.slope.unreplicated
    ]:
        method += (
            f" The intervals rest on {joined(dict.fromkeys(map(result.basis, slopes)))}. They "
            "allow for slow drift from one to the next, and each is for one measure alone."
        )
    return [*sections, Section("What can be concluded?", method)]


def _change_rows(table: pd.DataFrame, effect: str) -> list[list[str]]:
    rows = []
    for row in table.to_dict("records"):
        text = _interval(
            row, effect, "+z.2f" if (row["kind"], effect) == (BAF, "change") else "+z.3g"
        )
        if row["kind"] == STATE:
            points = {effect + end: 100 * row[effect + end] for end in ("", "_low", "_high")}
            text = _interval(points, effect, "+z.3g") + " points"
        rows.append([row["measure"], text, p_value(row["p_corrected"])])
    return rows


def _interval(row: dict[str, float], column: str, form: str) -> str:
    return score(row[column], (row[f"{column}_low"], row[f"{column}_high"]), form)


@as_picture("The share of people in the commonest state over time, and each person's states")
def _agreement_course(showing: StimulusAgreement, predictor: Predictor, caveat: str) -> Figure:
    agreement, pipeline, classes = showing.agreement, predictor.pipeline, predictor.classes
    people, moments = showing.states.shape
    strips = min(0.5 + 0.17 * people, 4.0)
    fig = figure(3.4 + strips, caveat)
    above, below = fig.subplots(2, 1, sharex=True, height_ratios=[2.4, strips])
    seconds, unit = time_unit(moments * pipeline.hop)
    times = (np.arange(moments) * pipeline.hop + pipeline.window / 2) / seconds
    half, marked = pipeline.hop / seconds / 2, agreement.corrected <= LEVEL
    dense = moments > MAX_COLUMNS

    band = {"color": COLOURS[4], "alpha": 0.25, "linewidth": 0, "rasterized": dense}
    above.fill_between(
        times, 0, agreement.ceiling, label="95% of shifts, at any one moment", **band
    )
    above.plot(times, agreement.chance, ":", color=CHANCE, label="Chance", rasterized=dense)
    above.plot(
        times, agreement.share, color=CHANCE, linewidth=1.2, label="Observed", rasterized=dense
    )
    above.plot(times[marked], agreement.share[marked], "o", ms=4, color=FLAGGED, label="Stands out")
    above.set(ylim=(0, 1.04), ylabel="In the same state")
    above.yaxis.set_major_formatter(PercentFormatter(1))
    above.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4)

    states = showing.states[:, evenly(moments, 2 * MAX_COLUMNS)]
    span = (times[0] - half, times[-1] + half)
    draw_states(below, np.where(states < 0, np.nan, states), len(classes), span)
    name_rows(below, showing.subjects, _MAX_NAMES, 0.5)
    below.set_xlabel(f"Time from the start, at the window's middle ({unit})")
    class_legend(fig, classes, bool((showing.states < 0).any()))
    return fig


@as_picture("A value for each channel and band, with dots on those that stand out")
def _baf_map(
    bafs: pd.DataFrame, values: pd.Series, marked: pd.Series, unit: str, caveat: str
) -> Figure:
    """`bafs` has the rows of a table of measures, channel by channel."""
    channels = list(bafs["channel"].unique())
    bands = bafs[["low_frequency", "high_frequency"]].to_numpy(float)[: len(bafs) // len(channels)]
    order = np.argsort(bands[:, 0])
    image, dots = (
        column.to_numpy().reshape(len(channels), -1)[:, order] for column in (values, marked)
    )
    fig = figure(1.7 + 0.2 * min(len(channels), _MAX_NAMES), caveat)
    axes, reach = fig.subplots(), float(np.abs(image).max()) or 1.0
    shown = axes.imshow(
        image, cmap=DIVERGING_CMAP, vmin=-reach, vmax=reach, aspect="auto", interpolation="none"
    )
    rows, columns = np.nonzero(dots)
    size = 30 * min(1, _MAX_NAMES / max(image.shape)) ** 1.5
    axes.scatter(columns, rows, size, "white", edgecolors=CHANCE, linewidths=0.7)
    name_rows(axes, channels, _MAX_NAMES)
    named = evenly(len(order), 48)
    labels = [f"{low:.4g}-{high:.4g}" for low, high in bands[order[named]]]
    axes.set_xticks(named, labels, size=8, rotation=90)
    axes.set_xlabel("Band (Hz)")
    fig.colorbar(shown, ax=axes, label=shorten(unit, 44), pad=0.015)
    return fig


@as_picture("The person beside each of the reference, in the BAFs that lie farthest out")
def _person_against_reference(
    farthest: pd.DataFrame, values: Array, subject: str, caveat: str
) -> Figure:
    """`values` is (people, measures), with the person first."""
    fig = figure(1.2 + 0.26 * len(farthest), caveat)
    axes, places, shown = fig.subplots(), np.arange(len(farthest)), values[:, farthest.index]
    ends = farthest["expected_low"], farthest["expected_high"]
    axes.hlines(places, *ends, color=UNUSABLE, linewidth=9, label="Expected of 95% of people")
    reference = shown[1:].ravel(), np.tile(places, len(shown) - 1)
    axes.plot(*reference, "|", color=BASELINE, label="The reference")
    (person,) = axes.plot(shown[0], places, "D", color=FLAGGED)
    axes.set_yticks(places, [shorten(name, 32) for name in farthest["measure"]], size=9)
    axes.set(xlabel="Activity (SDs of the training windows)", ylim=(len(places) - 0.5, -0.5))
    handles, names = axes.get_legend_handles_labels()
    fig.legend([person, *handles], [shorten(subject), *names], loc="outside lower center", ncols=3)
    return fig


@as_picture("Each state's share of the time, or each estimate, by condition or amount")
def _outputs_by_condition(result: ChangeResults, predictor: Predictor, caveat: str) -> Figure:
    names = predictor.classes or predictor.targets
    points = result.bins.merged(result.bins.occasion, result.bins.x)
    shown = min(len(names), _MAX_PANELS)
    fig, panels = grid_figure(shown, min(shown, _PANELS_IN_A_ROW), 2.4, 0.6, caveat)
    colours = class_colours(len(names))
    for index, (axes, name) in enumerate(zip(panels, names, strict=False)):
        y = points.values[:, index]
        (dots,) = axes.plot(
            points.x, y, "o", color=colours[index], alpha=0.7, clip_on=False, zorder=3
        )
        rows = [contrast.table.iloc[index] for contrast in result.contrasts]
        if result.conditions:
            base = y[points.x == 0].mean()
            axes.axhline(base, linestyle=":", color=CHANCE)
            for place, row in enumerate(rows, 1):
                ends = base + row[["change", "change_low", "change_high"]].to_numpy(float)
                axes.plot(place + 0.15, ends[0], "_", ms=10, color=CHANCE)
                fitted: Artist = axes.vlines(place + 0.15, *ends[1:], color=BASELINE, linewidth=2)
            labels = [shorten(condition, 14) for condition in result.conditions]
            axes.set_xticks(range(len(labels)), labels, rotation=45 if len(labels) > 3 else 0)
            axes.set_xlim(-0.5, len(labels) - 0.5)
        else:
            x = np.array([points.x.min(), points.x.mean(), points.x.max()])
            slopes = rows[0][["slope", "slope_low", "slope_high"]].to_numpy(float)
            line, low, high = y.mean() + np.outer(slopes, x - x[1])
            axes.plot(x, line, color=CHANCE)
            fitted = axes.fill_between(x, low, high, color=BASELINE, alpha=0.3, linewidth=0)
            axes.set_xlabel(shorten(result.by, 40))
        if predictor.classes:
            axes.set(ylim=(0, 1), title=f"Time in {shorten(name)}")
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        else:
            axes.set(title=shorten(name), ylabel=shorten(predictor.target_units[index]))
    keys = [f"One {result.occasion}", f"The {result.effect}'s 95% interval"]
    fig.legend([dots, fitted], keys, loc="outside lower center", ncols=2)
    return fig


def _condition_timeline(
    result: ChangeResults, predictor: Predictor, projection: Projection
) -> FeatureTimeline:
    """Lay the bins end to end, each as wide as it has windows."""
    bins, outputs = result.bins, len(predictor.classes or predictor.targets)
    ends = np.cumsum(bins.windows)
    columns = min(int(ends[-1]), MAX_COLUMNS)
    index = np.searchsorted(ends, (np.arange(columns) + 0.5) * ends[-1] / columns)
    values = bins.values[index]
    seconds, unit = time_unit(ends[-1] * predictor.pipeline.hop)
    edges = np.r_[0, ends] * predictor.pipeline.hop / seconds

    runs = np.split(np.arange(len(ends)), np.flatnonzero(np.diff(bins.x)) + 1)
    names = [result.conditions[int(x)] if result.conditions else f"{x:g}" for x in bins.x]
    parts = [(edges[run[0]], edges[run[-1] + 1], shorten(names[run[0]], 12)) for run in runs]
    return FeatureTimeline(
        values[:, outputs:].reshape(columns, *projection.mean.shape),
        {"Decoded": values[:, :outputs].argmax(axis=1)},
        (0, edges[-1]),
        f"Usable time ({unit})",
        parts if len(parts) <= _MAX_PARTS else (),
    )
