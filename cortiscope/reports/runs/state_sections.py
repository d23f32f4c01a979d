"""The evidence for discovered states: what they are, how they alternate, and whether they hold."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from cortiscope.io.wording import counted, number, percent, score
from cortiscope.predictor.card import HELD_OUT
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts import heat_map
from cortiscope.reports.parts.drawing import short
from cortiscope.reports.parts.heat_map import joined
from cortiscope.reports.parts.page import Section, caveat_of
from cortiscope.reports.runs import state_figures as figures
from cortiscope.training.states.results import StateResults
from decoders.inference import features_alone, features_of
from decoders.states import clustering, dynamics
from features.arrays import evenly


def state_sections(
    results: StateResults, metrics: dict[str, Any], predictor: Predictor
) -> list[Section]:
    caveat = caveat_of(metrics["simulated"], metrics["calibration"] == "subject")
    return [
        _profiles(results, metrics, caveat),
        *_count(results, metrics, caveat),
        *_course(results, predictor, caveat),
        _dwell(results, metrics, caveat),
        _sequences(metrics),
        *_stability(metrics, caveat),
        *_agreement(metrics),
        *_predictor(metrics),
    ]


def naming_section(names: Sequence[str]) -> Section:
    pairs = " ".join(f"{name}=NAME{number}" for number, name in enumerate(names, 1))
    return Section(
        "How are the states named and exported?",
        "Run this in the folder of this report. It changes only the names, so they land on the "
        "states shown here. Another run may number its states otherwise.",
        code=f"cortiscope name predictor.zip {pairs} --out named.zip",
    )


def _profiles(results: StateResults, metrics: dict[str, Any], caveat: str) -> Section:
    rows = [
        [name, percent(own["share"]), "; ".join(own["profile"]) or "nothing notable"]
        for name, own in metrics["states"].items()
    ]
    return Section(
        "What is each state like?",
        "Each state's mean brain activity features, against each person's own mean. A rise that is "
        "broad above 20 Hz suggests muscle, and a slow one at the forehead suggests the eyes.",
        [figures.profile_maps(results, caveat)],
        ["State", "Time", "What sets it apart"],
        rows,
    )


def _count(results: StateResults, metrics: dict[str, Any], caveat: str) -> list[Section]:
    if results.found is None:
        return []
    suggested = metrics["suggested_count"]
    verdict = f"The data suggests {suggested}." if suggested > 1 else "No cut passes."
    text = (
        "Windows are clustered by Ward's method, in the directions in which people change slowly. "
        f"Each cut of the tree is compared with those of {clustering.SURROGATES} Gaussian clouds, "
        "which wander like the data and have no states. A cut passes if its clusters are tighter "
        "than chance, none is tiny, and no two belong to different people. Of those, the widest "
        f"silhouette wins, unless a finer cut has a clearly wider gap. {verdict}"
    )
    return [Section("How many states are there?", text, [figures.counts(results, caveat)])]


def _course(results: StateResults, predictor: Predictor, caveat: str) -> list[Section]:
    text = "Each window's state, judged with hindsight."
    if results.found is None:
        text = "Each window's state, as the predictor gives it."
    timeline = Section("Which state, and when?", text, [figures.timelines(results, caveat)])
    members, hop = results.cohort.table.groupby("subject").indices, results.pipeline.hop
    shown = [list(members)[index] for index in evenly(len(members), 3)]
    centred = features_alone(results.projection, centred=True)
    course = joined(
        [(short(name, 16), members[name]) for name in shown],
        hop,
        partial(features_of, centred, results.cohort.examples),
        {"State": results.own.path},
    )
    text = "Each person's own mean is taken away."
    maps = heat_map.heat_map_sections(predictor, results.projection, course, text, caveat)
    return [timeline, *maps]


def _dwell(results: StateResults, metrics: dict[str, Any], caveat: str) -> Section:
    changes = int(np.sum(metrics["transitions"]))
    text = (
        f"The recordings show {counted(changes, 'change')} of state. The mean divides a state's "
        "time by the visits that were seen to end; the median also counts those that a gap or the "
        f"recording's end cut short. Visits of less than a window ({results.pipeline.window:g} s) "
        "are mostly missed, which lengthens both."
    )
    rows = [
        [
            name,
            f"{own['visits']:,}",
            number(own["mean_dwell"], "s"),
            number(own["median_dwell"], "s"),
        ]
        for name, own in metrics["states"].items()
    ]
    pictures = [figures.dwell_and_transitions(results, caveat)] if changes else []
    header = ["State", "Visits", "Mean dwell", "Median dwell"]
    return Section("How long does each last, and what follows it?", text, pictures, header, rows)


def _sequences(metrics: dict[str, Any]) -> Section:
    title, found = "Do sequences of states recur?", metrics["sequences"]
    if len(metrics["states"]) < 3:
        return Section(title, "Two states can only alternate, so there is nothing to test.")
    if not found:
        return Section(title, "No sequence of three visits was seen three times.")
    text = "None recurs more often than it would if the visits came in any order."
    if found[0]["p_value"] <= 0.05:
        text = "Some recur more often than they would if the visits came in any order."
    if any(own["p_value_by_chain"] <= 0.05 for own in found):
        text += " Some go beyond what the transitions predict, as if earlier states mattered too."
    elif found[0]["p_value"] <= 0.05:
        text += " The transitions alone account for them."
    text += (
        f" Each p comes from {dynamics.SURROGATES} surrogate series, and allows for all the "
        "sequences of three and four visits. Subjects are pooled."
    )
    rows = [
        [
            " → ".join(own["states"]),
            f"{own['times']:,}",
            f"{own['expected']:.1f} (p = {own['p_value']:.2g})",
            f"{own['expected_by_chain']:.1f} (p = {own['p_value_by_chain']:.2g})",
        ]
        for own in found
    ]
    header = ["Sequence", "Seen", "Expected in any order", "Expected from the transitions"]
    return Section(title, text, header=header, rows=rows)


def _stability(metrics: dict[str, Any], caveat: str) -> list[Section]:
    text = (
        "As many states were found afresh in these recordings alone. Stability is Cohen's kappa "
        "between those and the predictor's"
    )
    if "folds" in metrics:
        text = (
            f"As many states were found anew in each of {len(metrics['folds'])} folds, and laid on "
            f"the held-out {HELD_OUT[metrics['split_by']]}, each person centred. Stability is "
            "Cohen's kappa between those and the states above"
        )
    own, rival = (
        score(side["stability"], side["intervals"]["stability"])
        for side in (metrics, metrics["baseline"])
    )
    text += f": {own}, and for k-means on band power {rival}."
    people = metrics["subjects"]
    rows = [
        [name, f"{state['subjects']} of {len(people)}", percent(state["found_again"])]
        for name, state in metrics["states"].items()
    ]
    header = ["State", "Subjects who spend 1% or more in it", "Its windows found again"]
    each = [
        [name, f"{one['windows']:,}", score(one["stability"]), *map(percent, one["shares"])]
        for name, one in people.items()
    ]
    pictures = [figures.subjects(metrics, caveat)] if len(people) > 1 else []
    return [
        Section("Do the states hold across subjects?", text, pictures, header, rows),
        Section(
            "Each subject's states",
            header=["Subject", "Windows", "Stability", *metrics["classes"]],
            rows=each,
            folded=True,
        ),
    ]


def _agreement(metrics: dict[str, Any]) -> list[Section]:
    if "agreement" not in metrics:
        return []
    labels, plain = metrics["labels"], "the band-power decoder that k-means taught in training"
    if "folds" in metrics:
        plain = "k-means on each person's centred band power, with as many clusters"
    own, rival = (
        score(side["agreement"], side["intervals"]["agreement"])
        for side in (metrics, metrics["baseline"])
    )
    text = (
        "The labels played no part in finding the states. The adjusted Rand index, which is 0 by "
        f"chance and 1 at best, is {own}. For {plain}, it is {rival}."
    )
    rows = [
        [name, f"{sum(row):,}", *(percent(count / sum(row)) for count in row)]
        for name, row in zip(labels["names"], labels["table"], strict=True)
    ]
    header = ["Label", "Windows", *metrics["classes"]]
    return [Section("Do they agree with the labels?", text, header=header, rows=rows)]


def _predictor(metrics: dict[str, Any]) -> list[Section]:
    if not (own := metrics.get("predictor")):
        return []
    knows = "is calibrated on each person (calibration=subject)"
    if metrics["calibration"] == "none":
        knows = "knows nothing of the person"
    held_out = f"in held-out {HELD_OUT[metrics['split_by']]}"
    rows = [
        ["Its own training windows that get the state above", percent(own["fidelity"])],
        [f"Kappa with the states above, {held_out}", score(own["kappa"], own["kappa_interval"])],
    ]
    if "agreement" in own:
        rows.append([f"Adjusted Rand index with the labels, {held_out}", score(own["agreement"])])
    text = f"The predictor was taught the states above. It sees only the past, and {knows}."
    return [Section("How well does the predictor tell them?", text, rows=rows)]
