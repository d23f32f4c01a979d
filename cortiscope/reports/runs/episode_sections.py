"""What a run's report says of its scores by event: the finding, the time line, and the misses."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.io.run_files import EPISODES
from cortiscope.io.wording import counted, duration, number, score
from cortiscope.reports.parts import drawing
from cortiscope.reports.parts.figure_tables import tabulate
from cortiscope.reports.parts.page import Section
from cortiscope.training.episode_results import (
    FALSE_ALARM,
    FOUND,
    MISSED,
    TRUE_ALARM,
    ClassEpisodes,
    EpisodeResults,
)
from cortiscope.training.results import RunResult
from decoders.statistics import event_scores as szcore

_MAX_CLASSES = 4
_MAX_ROWS = 60
_SCORES = {
    "event_sensitivity": ("Sensitivity", "z.2f"),
    "event_precision": ("Precision", "z.2f"),
    "event_f1": ("F1 score", "z.2f"),
    "false_alarms_per_24h": ("False alarms in 24 h", ",.1f"),
    "event_delay": ("Median delay (s)", "z.0f"),
}
_MARKS = {
    FOUND: (-0.17, "v", drawing.CHANCE),
    MISSED: (-0.17, "x", drawing.FLAGGED),
    TRUE_ALARM: (0.17, "^", drawing.MODEL),
    FALSE_ALARM: (0.17, "2", drawing.CAUTION),
}
"""For each outcome, its height beside the line, its marker and its colour."""


def episode_sentences(run: RunResult) -> list[str]:
    """For the finding, which the terminal shows too."""
    if run.episodes is None:
        return []
    scored = filter(None, [run.episodes.any_class, run.episodes.first])
    return [*map(_sentence, scored)]


def _sentence(scored: ClassEpisodes) -> str:
    counts, values, intervals = scored.counts, scored.values, scored.intervals
    rate = score(values["false_alarms_per_24h"], intervals["false_alarms_per_24h"], ",.1f")
    opening = f"By event, over {duration(counts.seconds)}, it"
    if not counts.events:
        return f"{opening} gave {rate} false alarms of {scored.name} in 24 hours."
    share = score(values["event_sensitivity"], intervals["event_sensitivity"])
    delay = values["event_delay"]
    late = "" if math.isnan(delay) else f", and a median delay of {delay:z.0f} s"
    having, missed = scored.subject_counts.values()
    text = (
        f"{opening} found {counts.found:,} of {counted(counts.events, 'episode')} of "
        f"{scored.name}: a sensitivity of {share}, with {rate} false alarms in 24 hours{late}."
    )
    if 0 < missed < having:
        text += f" It found none in {missed} of the {having} subjects who had any."
    return text


def episode_sections(run: RunResult, caveat: str) -> Iterator[Section]:
    if run.episodes is None:
        return
    for scored in run.episodes.all_scored[:_MAX_CLASSES]:
        table = run.episodes.table[run.episodes.table["label"] == scored.name]
        yield _scores(run.episodes, scored, run.scored.cross_validated, caveat)
        yield _by_subject(scored, table, caveat)
        if len(missed := table[table["outcome"] == MISSED]):
            yield _misses(scored.name, missed)


def _scores(
    episodes: EpisodeResults, scored: ClassEpisodes, cross_validated: bool, caveat: str
) -> Section:
    text = (
        f"All {duration(scored.counts.seconds)} are scored as predict --episodes would see them, "
        f"among them the {episodes.share_without_prediction:.1%} that were faulty or unfamiliar. "
        f"By the rules of SzCORE, an alarm counts from {szcore.TOLERANCE_BEFORE:g} s before an "
        f"episode to {szcore.TOLERANCE_AFTER:g} s after it, and events under "
        f"{szcore.MERGED_WITHIN:g} s apart are one. "
    )
    if scored is episodes.any_class:
        text += "Here an episode is found by an alarm of whichever class. "
    elif episodes.any_class:
        text += "Here an episode found as another class is a miss, and that class's false alarm. "
    if scored.has_delays:
        text += "The delay runs until a live user could first have had the alarm."
    else:
        text += "There is no delay, since this model draws on later windows and cannot run live."
    if cross_validated:
        text += (
            " Each fold chose its threshold and least duration within its own training data. The "
            "curve has the least duration of the predictor, which was chosen on these very "
            "recordings, so its best point is optimistic."
        )
    text += " For another point of the curve, give predict a --threshold from the figure's table."
    rows = [
        [
            title,
            score(scored.values[key], scored.intervals[key], form),
            score(scored.default_values[key], form=form),
        ]
        for key, (title, form) in _SCORES.items()
    ]
    return Section(
        f"How many episodes of {scored.name} are found, and at what cost?",
        text,
        [_sensitivity_and_false_alarms(scored, caveat).about(scored.name)]
        if scored.counts.events
        else [],
        ["By event", "As scored (95% interval)", "If every predicted window raised an alarm"],
        rows,
    )


def _by_subject(scored: ClassEpisodes, table: pd.DataFrame, caveat: str) -> Section:
    def errors(name: str) -> float:
        values = scored.subjects[name]
        return values["events"] - values["events_found"] + values["false_alarms"]

    shown = sorted(sorted(scored.subjects, key=errors, reverse=True)[:_MAX_ROWS])
    text = f"{EPISODES} lists every marked episode and every alarm."
    if len(shown) < len(scored.subjects):
        text += f" Shown here are the {len(shown)} subjects with the most misses and false alarms."
    rows = [
        [
            name,
            duration(3600 * values["hours"]),
            f"{values['events_found']:,} of {values['events']:,}",
            f"{values['false_alarms']:,}",
            score(values["event_delay"], form="z.0f"),
        ]
        for name in shown
        for values in [scored.subjects[name]]
    ]
    return Section(
        f"When was {scored.name} marked, and when were the alarms?",
        text,
        [_episodes_over_time(scored, table, shown, caveat).about(scored.name)],
        ["Subject", "Recorded", "Found", "False alarms", "Median delay (s)"],
        rows,
    )


def _misses(name: str, missed: pd.DataFrame) -> Section:
    def signal(row: pd.Series) -> str:
        poor = [f"{duration(row[kind])} {kind}" for kind in ("faulty", "unfamiliar") if row[kind]]
        return ", ".join(poor) or "usable"

    rows = [
        [row["subject"], row["path"], number(row["onset"]), duration(row["duration"]), signal(row)]
        for _, row in missed.head(_MAX_ROWS).iterrows()
    ]
    text = "An episode in faulty or unfamiliar signal counts as a miss like any other."
    if missed["unfamiliar"].any():
        text += " Where unfamiliar windows alone make an episode, predict names it in its finding."
    if len(rows) < len(missed):
        text += f" These are the first {len(rows)} of {len(missed):,}."
    header = ["Subject", "Recording", "Onset (s)", "Length", "Signal"]
    return Section(f"Which episodes of {name} were missed?", text, header=header, rows=rows)


@drawing.as_picture("Sensitivity by event against false alarms, as the threshold changes")
def _sensitivity_and_false_alarms(scored: ClassEpisodes, caveat: str) -> Figure:
    fig = drawing.figure(3.6, caveat)
    axes, keys = fig.subplots(), ["false_alarms_per_24h", "event_sensitivity"]
    curve = pd.DataFrame([scored.scores_at(*point[1:]) for point in scored.curve], columns=keys)
    axes.plot(*curve.to_numpy().T, ".-", color=drawing.MODEL, label="Other thresholds")
    (rate, share), default = (
        [values[key] for key in keys] for values in (scored.values, scored.default_values)
    )
    ends = np.array([scored.intervals[key] for key in keys]).T
    reach = np.abs(ends - [rate, share])[..., np.newaxis]
    axes.errorbar(
        rate, share, reach[:, 1], reach[:, 0], "o", color=drawing.CHANCE, lw=1, label="As scored"
    )
    axes.plot(*default, "s", color=drawing.BASELINE, label="Every predicted window")

    most = 1.3 * max(
        np.max(curve[keys[0]].to_numpy(), initial=10), default[0], rate + reach[1, 0, 0]
    )
    rates = np.r_[0, np.geomspace(0.1, most, 40)]
    lengths = np.concatenate([np.diff(match.reference)[:, 0] for match in scored.matches])
    seconds = lengths.mean() + szcore.TOLERANCE_BEFORE + szcore.TOLERANCE_AFTER
    days = seconds / szcore.SECONDS_A_DAY
    axes.plot(rates, -np.expm1(-rates * days), ":", color=drawing.CHANCE, label="Alarms at random")
    axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(-0.1, most), ylim=(-0.03, 1.03), xlabel="False alarms in 24 hours")
    axes.set(ylabel="Sensitivity by event", title="What does a higher sensitivity cost?")
    fig.legend(loc="outside right center")
    columns = {keys[0]: "False alarms in 24 hours", keys[1]: "Sensitivity by event"}
    thresholds = [point.threshold for point in scored.curve]
    tabulate(fig, curve.rename(columns=columns).assign(Threshold=thresholds))
    return fig


@drawing.as_picture("Each subject's marked episodes and alarms, along their recordings")
def _episodes_over_time(
    scored: ClassEpisodes, table: pd.DataFrame, subjects: list[str], caveat: str
) -> Figure:
    """A subject's recordings lie end to end, each from the start of its first row."""
    rows = {name: row for row, name in enumerate(subjects)}
    extents: dict[tuple[str, str], list[float]] = defaultdict(list)
    for recording in scored.recordings:
        if recording.subject in rows:
            extents[recording.subject, recording.path] += [*recording.spans.ravel()]
    shifts, lines, taken = {}, [], dict.fromkeys(rows, 0.0)
    for (subject, path), times in extents.items():
        shifts[subject, path] = taken[subject] - min(times)
        lines.append((rows[subject], taken[subject], taken[subject] + max(times) - min(times)))
        taken[subject] = lines[-1][2]
    unit, unit_name = drawing.time_unit(max(taken.values()))

    fig = drawing.figure(1.4 + 0.3 * len(rows), caveat)
    axes, (heights, starts, ends) = fig.subplots(), np.transpose(lines)
    axes.hlines(heights, starts / unit, ends / unit, color=drawing.UNUSABLE, lw=2)
    borders = np.r_[starts, ends] / unit, np.r_[heights, heights]
    axes.plot(*borders, ".", color=drawing.BASELINE, ms=4, label="end of a recording")
    table = table[table["subject"].isin(rows)]
    for outcome, (height, marker, colour) in _MARKS.items():
        events = table[table["outcome"] == outcome]
        onsets = events["onset"] + [
            *map(shifts.get, zip(events["subject"], events["path"], strict=True))
        ]
        heights = np.array([rows[name] + height for name in events["subject"]])
        axes.hlines(
            heights, onsets / unit, (onsets + events["duration"]) / unit, color=colour, lw=2
        )
        axes.plot(onsets / unit, heights, marker, color=colour, ms=7, mew=1.6, label=outcome)
    drawing.name_rows(axes, subjects, _MAX_ROWS)
    axes.set(
        ylim=(len(rows) - 0.4, -0.6), xlabel=f"Time, with the recordings end to end ({unit_name})"
    )
    axes.set(title="Marked episodes lie above each line, and alarms below")
    fig.legend(loc="outside lower center", ncols=len(_MARKS) + 1)
    tabulate(fig, table.rename(columns={"onset": "Onset (s)", "duration": "Duration (s)"}))
    return fig
