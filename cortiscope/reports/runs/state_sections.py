"""The evidence for discovered states: what they are, how they alternate, and whether they hold."""

from collections.abc import Sequence
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import dendrogram

from cortiscope.io.colours import class_colours
from cortiscope.io.wording import counted, number, percent, score
from cortiscope.predictor.card import HELD_OUT
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts import heat_map
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    MAX_COLUMNS,
    MODEL,
    as_picture,
    class_legend,
    draw_bafs,
    draw_confusion,
    draw_states,
    figure,
    log_axis,
    name_subjects,
    shorten,
    time_unit,
)
from cortiscope.reports.parts.figure_tables import tabulate
from cortiscope.reports.parts.heat_map import join_timelines
from cortiscope.reports.parts.page import Section
from cortiscope.training.results import Scores
from cortiscope.training.state_results import CountChoice, PredictorScores, StateResult
from decoders.inference import features_of
from decoders.states import clustering, dynamics
from decoders.states.timing import by_recording
from features.arrays import evenly
from features.statistics import ALPHA

_MAX_CHANNEL_NAMES = 22
_MAX_RECORDINGS = 40
_MAX_POINTS = 3000
_LEAVES = 30


def state_sections(result: StateResult, predictor: Predictor, caveat: str) -> list[Section]:
    sections = [_profile_section(result, caveat)]
    if result.choice:
        sections.append(_count_section(result, result.choice, caveat))
    sections += [
        *_timeline_sections(result, predictor, caveat),
        _dwell_section(result, caveat),
        _sequence_section(result),
        *_stability_sections(result, caveat),
    ]
    if result.label_table:
        sections.append(_agreement_section(result))
    if scores := result.predictor_scores:
        sections += [_predictor_section(result, scores), _naming_section(result.names)]
    return sections


def _profile_section(result: StateResult, caveat: str) -> Section:
    rows = [
        [name, percent(state.share), "; ".join(state.profile) or "nothing notable"]
        for name, state in result.states.items()
    ]
    return Section(
        "What is each state like?",
        "Each state's mean brain activity features, against each person's own mean. A rise that is "
        "broad above 20 Hz suggests muscle, and a slow one at the forehead suggests the eyes.",
        [_profile_maps(result, caveat)],
        ["State", "Time", "What sets it apart"],
        rows,
    )


def _count_section(result: StateResult, choice: CountChoice, caveat: str) -> Section:
    verdict = f"The data suggests {choice.suggested}." if choice.suggested > 1 else "No cut passes."
    text = (
        "Windows are clustered by Ward's method, in the slowest components of the features (slow "
        "feature analysis). Each cut of the tree is compared with those of "
        f"{clustering.SURROGATES} Gaussian surrogates, which drift like the data and have no "
        "states. A cut passes if its clusters are tighter than chance or about as tight as a "
        "finer cut's that are, none is tiny, and no two belong to different people. Of those, the "
        f"widest silhouette wins, unless a finer cut has a clearly wider gap. {verdict}"
    )
    return Section("How many states are there?", text, [_counts(result, choice, caveat)])


def _timeline_sections(result: StateResult, predictor: Predictor, caveat: str) -> list[Section]:
    text = "Each window's state, judged with hindsight."
    if not result.cross_validated:
        text = "Each window's state, as the predictor gives it."
    timeline = Section("Which state, and when?", text, [_timelines(result, caveat)])
    members, hop = result.subject_windows, result.pipeline.hop
    shown = [list(members)[index] for index in evenly(len(members), 3)]
    joined = join_timelines(
        [(shorten(name, 16), members[name]) for name in shown],
        hop,
        partial(features_of, result.bafs, result.cohort.examples),
        {"State": result.segmentation.path},
    )
    text = "Each person's own mean is subtracted."
    maps = heat_map.heat_map_sections(predictor, result.projection, joined, text, caveat)
    return [timeline, *maps]


def _dwell_section(result: StateResult, caveat: str) -> Section:
    changes = int(result.transitions.sum())
    text = (
        f"The recordings show {counted(changes, 'change')} of state. The mean divides a state's "
        "time by the visits that were seen to end; the median also counts those that a gap or the "
        f"recording's end cut short. Visits of less than a window ({result.pipeline.window:g} s) "
        "are mostly missed, which lengthens both."
    )
    rows = [
        [name, f"{state.visits:,}", number(state.mean_dwell, "s"), number(state.median_dwell, "s")]
        for name, state in result.states.items()
    ]
    pictures = [_dwell_and_transitions(result, caveat)] if changes else []
    header = ["State", "Visits", "Mean dwell", "Median dwell"]
    return Section(
        "How long does each state last, and which follows it?", text, pictures, header, rows
    )


def _sequence_section(result: StateResult) -> Section:
    title = "Do sequences of states recur?"
    sequences = result.sequences
    if len(result.names) < 3:
        return Section(title, "Two states can only alternate, so there is nothing to test.")
    if not sequences:
        return Section(title, "No sequence of three visits was seen three times.")
    text = "None recurs more often than it would if the visits came in any order."
    if sequences[0].p_value <= ALPHA:
        text = "Some recur more often than they would if the visits came in any order."
    if any(sequence.p_value_by_chain <= ALPHA for sequence in sequences):
        text += " Some go beyond what the transitions predict, as if earlier states mattered too."
    elif sequences[0].p_value <= ALPHA:
        text += " The transitions alone account for them."
    text += (
        f" Each p comes from {dynamics.SURROGATES} surrogate series, and allows for all the "
        "sequences of three and four visits. Subjects are pooled."
    )
    rows = [
        [
            " → ".join(result.names[state] for state in sequence.states),
            f"{sequence.times:,}",
            f"{sequence.expected:.1f} (p = {sequence.p_value:.2g})",
            f"{sequence.expected_by_chain:.1f} (p = {sequence.p_value_by_chain:.2g})",
        ]
        for sequence in sequences
    ]
    header = ["Sequence", "Seen", "Expected in any order", "Expected from the transitions"]
    return Section(title, text, header=header, rows=rows)


def _stability_sections(result: StateResult, caveat: str) -> list[Section]:
    text = (
        "As many states were found afresh in these recordings alone. Stability is Cohen's kappa "
        "between those and the predictor's"
    )
    if result.cross_validated:
        text = (
            f"As many states were found anew in each of {len(result.split.folds)} folds, and "
            f"applied to the held-out {HELD_OUT[result.split.by]}, each person centred. Stability "
            "is Cohen's kappa between those and the states above"
        )
    model, baseline = (
        _with_interval(side, "stability") for side in (result.model, result.baseline)
    )
    text += f": {model}, and for k-means on band power {baseline}."
    people, shares = result.subject_scores, result.subject_shares
    rows = [
        [name, f"{state.subjects} of {len(people)}", percent(state.found_again)]
        for name, state in result.states.items()
    ]
    header = ["State", "Subjects who spend 1% or more in it", "Windows reproduced in the folds"]
    by_subject = [
        [name, f"{scores['windows']:,}", score(scores["stability"]), *map(percent, shares[name])]
        for name, scores in people.items()
    ]
    pictures = [_subjects(result, caveat)] if len(people) > 1 else []
    return [
        Section("Do the states hold across subjects?", text, pictures, header, rows),
        Section(
            "Each subject's states",
            header=["Subject", "Windows", "Stability", *result.names],
            rows=by_subject,
            folded=True,
        ),
    ]


def _agreement_section(result: StateResult) -> Section:
    method = "the band-power decoder that k-means taught in training"
    if result.cross_validated:
        method = "k-means on each person's centred band power, with as many clusters"
    model, baseline = (
        _with_interval(side, "agreement") for side in (result.model, result.baseline)
    )
    text = (
        "The labels played no part in finding the states. The adjusted Rand index, which is 0 by "
        f"chance and 1 at best, is {model}. For {method}, it is {baseline}."
    )
    rows = [
        [name, f"{sum(row):,}", *(percent(count / sum(row)) for count in row)]
        for name, row in result.label_table.items()
    ]
    header = ["Label", "Windows", *result.names]
    return Section("Do the states agree with the labels?", text, header=header, rows=rows)


def _predictor_section(result: StateResult, scores: PredictorScores) -> Section:
    knows = "is calibrated on each person (calibration=subject)"
    if not result.cohort.examples.calibrated:
        knows = "is not calibrated to the person"
    held_out = f"in held-out {HELD_OUT[result.split.by]}"
    rows = [
        ["Training windows assigned to their reported state", percent(scores.fidelity)],
        [f"Kappa with the states above, {held_out}", score(scores.kappa, scores.kappa_interval)],
    ]
    if scores.agreement is not None:
        rows.append([f"Adjusted Rand index with the labels, {held_out}", score(scores.agreement)])
    text = f"The predictor was trained on the states above. It sees only the past, and {knows}."
    return Section("How well does the predictor recognise the states?", text, rows=rows)


def _naming_section(names: Sequence[str]) -> Section:
    pairs = " ".join(f"{name}=NAME{number}" for number, name in enumerate(names, 1))
    return Section(
        "How are the states named and exported?",
        "Run this in the folder of this report. The command renames the states shown here, and "
        "changes nothing else. Another run may number its states otherwise.",
        code=f"cortiscope name predictor.zip {pairs} --out named.zip",
    )


def _with_interval(scores: Scores, key: str) -> str:
    return score(scores.values[key], scores.intervals[key])


@as_picture("Each state's mean features, by channel and frequency", "state_profiles")
def _profile_maps(result: StateResult, caveat: str) -> Figure:
    names, channels, bands = result.names, result.pipeline.inputs, result.projection.bands
    named = min(len(channels), _MAX_CHANNEL_NAMES)
    across = 2 if len(names) in (2, 4) else 3
    down = -(-len(names) // across)
    picture = figure(0.3 + down * max(0.9 + 0.14 * named, 1.5), caveat)
    panels = [picture.add_subplot(down, across, place + 1) for place in range(len(names))]
    limit = np.abs(result.profiles).max() or 1.0
    for axes, name, profile in zip(panels, names, result.profiles, strict=True):
        shown = draw_bafs(axes, profile, bands, channels, limit, named, "Activity (SD)")
        axes.set_title(shorten(name))
    picture.colorbar(shown, ax=panels, label="Activity (SD)", pad=0.015, aspect=20 * down)
    return picture


@as_picture(
    "The tree of clusters, the evidence for each number of states, and the windows themselves",
    "number_of_states",
)
def _counts(result: StateResult, choice: CountChoice, caveat: str) -> Figure:
    candidates, count = choice.candidates, len(result.names)
    picture = figure(3.5, caveat)
    tree, gaps, cloud = picture.subplots(1, 3)

    drawing = dendrogram(candidates.tree, _LEAVES, "lastp", no_plot=True)
    for xs, ys in zip(drawing["icoord"], drawing["dcoord"], strict=True):
        tree.plot(xs, ys, color=BASELINE, linewidth=1)
    merges = np.sort(np.array(drawing["dcoord"])[:, 1])[::-1]
    tabulate(tree, {"States": np.arange(len(merges)) + 1, "Ward's distance": merges})
    heights = np.r_[0, candidates.tree[:, 2]]
    tree.axhline(heights[-count:][:2].mean(), color=MODEL, linestyle="--", label="The cut")
    tree.set(title="Which clusters lie close?", ylabel="Ward's distance", xticks=[])
    tree.set_ylim(0, 1.18 * heights[-1])
    tree.legend(loc="upper right")

    gaps.plot(candidates.counts, candidates.chance, ":", color=CHANCE, label="Gap by chance")
    gaps.plot(candidates.counts, candidates.gaps, "-o", color=MODEL, label="Gap")
    if (odd := ~candidates.shared).any():
        style: Any = {
            "color": MODEL,
            "markerfacecolor": "white",
            "label": "Tiny, or subject-specific",
        }
        gaps.plot(candidates.counts[odd], candidates.gaps[odd], "o", **style)
    gaps.plot(
        candidates.counts, candidates.silhouettes, "s--", color=BASELINE, ms=4, label="Silhouette"
    )
    gaps.set(title="How many clusters fit best?", xlabel="States", ylabel="Gap, or silhouette")
    gaps.set_xticks(candidates.counts[:: 1 + len(candidates.counts) // 10])
    gaps.set_ylim(min(gaps.get_ylim()[0], 0), 1.45 * gaps.get_ylim()[1])  # room for the legend
    gaps.legend(fontsize=7.5, loc="upper left", ncols=2, columnspacing=0.8)

    sample = evenly(len(result.segmentation.path), _MAX_POINTS)
    points, path = choice.points[sample], result.segmentation.path[sample]
    colours = class_colours(count)
    if points.shape[1] > 1:
        cloud.scatter(*points.T[:2], 5, [colours[k] for k in path], lw=0, rasterized=True)
        cloud.set_ylabel("Second slowest component")
        places = {
            "Slowest component (SDs of noise)": points[:, 0],
            "Second slowest component": points[:, 1],
        }
        tabulate(cloud, {"Series": np.take(result.names, path), **places})
    else:
        cloud.hist([points[path == k, 0] for k in range(count)], 40, stacked=True, color=colours)
        cloud.set_ylabel("Windows")
    cloud.set(title="Are the states distinct?", xlabel="Slowest component (SDs of noise)")
    class_legend(picture, result.names)
    return picture


@as_picture("The state of each recording over time", "states_over_time")
def _timelines(result: StateResult, caveat: str) -> Figure:
    table, hop = result.cohort.table, result.pipeline.hop
    recordings = by_recording(result.cohort.examples.metadata)
    shown = [recordings[index] for index in evenly(len(recordings), _MAX_RECORDINGS)]
    middles = table["onset"].to_numpy() + result.pipeline.window / 2
    longest = max(middles[index].max() for index in shown) + hop
    width, count = hop * np.ceil(longest / hop / MAX_COLUMNS), len(result.names)
    votes = np.zeros((len(shown), int(longest / width) + 1, count), dtype=int)
    for row, index in zip(votes, shown, strict=True):
        np.add.at(
            row, ((middles[index] / width + 1e-3).astype(int), result.segmentation.path[index]), 1
        )
    picture, (seconds, unit) = figure(1.3 + 0.2 * len(shown), caveat), time_unit(longest)
    axes, end = picture.subplots(), votes.shape[1] * width / seconds
    draw_states(axes, np.where(votes.any(axis=2), votes.argmax(axis=2), np.nan), count, (0, end))
    for row, index in zip(votes, shown, strict=True):
        usable, file = np.flatnonzero(row.any(axis=1)), PurePath(table["path"].iloc[index[0]]).name
        states = np.take(result.names, row[usable].argmax(axis=1))
        tabulate(axes, {"Recording": file, "From (s)": usable * width, "State": states})
    axes.hlines(range(1, len(shown)), 0, end, color="white", linewidth=1.5)
    names = [shorten(PurePath(table["path"].iloc[index[0]]).name) for index in shown]
    axes.set_yticks(np.arange(len(shown)) + 0.5, names, size=8)
    prefix = (
        f"{len(shown)} of {len(recordings)} recordings. " if len(shown) < len(recordings) else ""
    )
    axes.set(xlabel=f"Time ({unit})", title=f"{prefix}Grey means no usable window")
    class_legend(picture, result.names)
    return picture


@as_picture("How long visits last, and the matrix of transitions")
def _dwell_and_transitions(result: StateResult, caveat: str) -> Figure:
    visits = result.visits
    names = result.names
    picture = figure(4.0, caveat)
    left, right = picture.subplots(1, 2)
    for k, colour in enumerate(class_colours(len(names))):
        dwells, times = np.unique(visits.windows[visits.state == k], return_counts=True)
        if len(dwells):
            longer = np.r_[1, 1 - times.cumsum() / times.sum()]
            left.step(np.r_[1, dwells] * result.pipeline.hop, longer, where="post", color=colour)
    left.set(title="How many visits last longer than this?", ylabel="Share of visits")
    left.set_ylim(0, 1.02)
    log_axis(left, "Dwell time (s)")
    draw_confusion(right, result.transitions, names, "From", "To")
    right.set(title="When a state ends, which follows?")
    class_legend(picture, names)
    return picture


@as_picture(
    "Each subject's time in each state, and the states' stability in them", "states_by_subject"
)
def _subjects(result: StateResult, caveat: str) -> Figure:
    people = result.subject_scores
    names = result.names
    picture = figure(4.4, caveat)
    upper, lower = picture.subplots(2, 1, sharex=True)
    places, shares = np.arange(len(people)), np.array([*result.subject_shares.values()])
    for k, colour in enumerate(class_colours(len(names))):
        upper.bar(places, shares[:, k], bottom=shares[:, :k].sum(axis=1), color=colour)
    upper.set(title="Does every subject show each state?", ylabel="Share of time", ylim=(0, 1))
    stability = [scores["stability"] for scores in people.values()]
    by_state = {f"Share of time in {name}": shares[:, k] for k, name in enumerate(names)}
    tabulate(picture, {"Subject": list(people), **by_state, "Stability (kappa)": stability})
    lower.plot(places, stability, "o", color=MODEL)
    lower.axhline(0, linestyle=":", color=CHANCE)
    lower.set(title="Are the states stable in every subject? (dotted: chance)", ylabel="Stability")
    lower.set(xlabel="Subject", ylim=(np.nanmin([0, *stability]) - 0.08, 1.08))
    name_subjects(lower, list(people))
    class_legend(picture, names)
    return picture
