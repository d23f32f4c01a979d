"""How much of a recording was usable, and where it was repaired or unfamiliar."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from cortiscope.io.recording import Recording
from cortiscope.io.wording import (
    ARTEFACT_NAMES,
    duration,
    elapsed,
    joined,
    listed,
    named_score,
    number,
    printable,
    score,
    share_in_words,
    time_of_day,
    unbroken,
)
from cortiscope.predictor import electrode_cost
from cortiscope.predictor.card import Card
from cortiscope.predictor.repairs import CAUSE_WORDS, MOST_TESTED, RepairedElectrode
from cortiscope.predictor.unfamiliar import UnfamiliarStretch
from cortiscope.reports.parts.drawing import FLAGGED, as_picture, figure
from cortiscope.reports.parts.page import Section
from cortiscope.reports.prediction.course import PredictionCourse
from cortiscope.reports.prediction.traces import (
    MARK_ROW,
    MAX_TRACES,
    draw_scale_bar,
    draw_traces,
    read_traces,
    spacings_of,
    traced_channels,
)
from cortiscope.studies.reconstruction import OTHER_REFERENCE, PAIRS
from decoders.cleaning import removers_of
from features.arrays import evenly
from features.quality import ARTEFACT, MARKED, OK, REASONS, REPAIRED, UNFAMILIAR

_FAULTS = {
    "missing": "missing samples",
    "flat": "flat channels",
    "clipped": "clipping",
    MARKED: "marked as bad in the file",
    ARTEFACT: "large artefacts",
}
MAX_ROWS = 200
_MAX_UNFOLDED_ROWS = 12
_TRACE_SECONDS = 10.0


def signal_facts(course: PredictionCourse) -> dict[str, str]:
    usable = f"{share_in_words(course.share(OK, REPAIRED)).capitalize()} of the recording."
    if poor := course.share(*REASONS):
        causes = listed(_FAULTS.get(name, name) for name in REASONS if course.qualities[name])
        usable += f" In {share_in_words(poor)}, the signal was too poor ({causes})."
    facts = {"Usable": usable}
    if course.repairs.windows:
        cost = cost_of_repair(course.predictor.card, course.repairs.electrodes)
        facts["Repaired"] = f"{course.repairs} {cost}".strip()
    if removers := removers_of(course.predictor.decoder.members[0]):
        cleaned = joined([ARTEFACT_NAMES[remover.artefact] for remover in removers])
        facts["Cleaned"] = f"Artefacts of {cleaned} were reduced before the signal was judged."
    return facts | {"Unfamiliar": _unfamiliar_fact(course)}


def signal_sections(course: PredictionCourse, caveat: str) -> list[Section]:
    return [*_unfamiliar_sections(course, caveat), *_repair_sections(course)]


def cost_of_repair(card: Card, repaired: Sequence[RepairedElectrode]) -> str:
    """Quote the worst loss of as many electrodes that training measured."""
    names = {each.electrode for each in repaired if each.cause not in (PAIRS, OTHER_REFERENCE)}
    if has_pairs := any(each.cause == PAIRS for each in repaired):
        kind = electrode_cost.PAIRS
    else:
        kind = electrode_cost.WORST if len(names) == 1 else electrode_cost.TWO
    cost = None if card.selection else card.electrode_cost  # A sweep's scores support no claim.
    loss = next((loss for loss in cost.losses if loss.kind == kind), None) if cost else None
    if cost is None or loss is None or not (names or has_pairs):
        return "What such repairs cost this predictor in accuracy was not measured."
    before = named_score(cost.key, score(cost.intact), printable(cost.scored_by))
    change = f"took it from {before} to {score(loss.score)}"
    if loss.changed is not None:
        change = f"changed {share_in_words(loss.changed)} of its answers, and {change}"
    text = f"In the predictor's tests, working {loss.description} {change}."
    if len(names) > (0 if has_pairs else MOST_TESTED):
        text += " Here, more was repaired than in any test."
    return text


def _unfamiliar_fact(course: PredictionCourse) -> str:
    if course.predictor.familiarity is None:
        return (
            "Not checked: this predictor cannot tell whether a signal is like those that it was "
            "trained on, and gives a prediction even for noise."
        )
    if not (stretches := course.unfamiliar.stretches):
        return "No signal was unlike the training data. The check finds only gross differences."
    count, farthest = course.unfamiliar.count, max(stretches, key=lambda each: each.distance)
    where = "in one stretch" if count == 1 else f"in {count:,} stretches, most of all"
    return (
        f"{share_in_words(course.share(UNFAMILIAR)).capitalize()} of the recording, {where} from "
        f"{_span(farthest.onset, farthest.duration)}: {printable(farthest.description)}. It may "
        "be a fault or something clinical, and needs review by an expert (see below)."
    )


def _unfamiliar_sections(course: PredictionCourse, caveat: str) -> list[Section]:
    if not (stretches := course.unfamiliar.stretches):
        return []
    recording, count = course.recording, course.unfamiliar.count
    farthest = max(stretches, key=lambda stretch: stretch.distance)
    text = (
        "These stretches are unlike all that the predictor was trained on, and do not count in the "
        "result. Each may be a technical fault, or something clinical that it never learnt, such "
        "as a seizure. Someone who reads such recordings must look at them."
    )
    if count > MAX_ROWS:
        stretches = sorted(sorted(stretches, key=lambda each: -each.distance)[:MAX_ROWS])
        text += f" Of {count:,}, {MAX_ROWS} are listed. The timeline has them all."
    rows = [
        [*time_cells(recording, stretch.onset, stretch.duration), printable(stretch.description)]
        for stretch in stretches
    ]
    header = [*time_headings(recording), "How it differs"]
    trace = _trace(course, farthest, caveat)
    return [Section("Unfamiliar signal, which needs review", text, [trace], header, rows)]


def _repair_sections(course: PredictionCourse) -> list[Section]:
    """List the repairs, if any held for only a part of the recording."""
    electrodes, recording = course.repairs.electrodes, course.recording
    if all(electrode.share == 1 for electrode in electrodes):
        return []
    stretches = course.repairs.stretches
    rows = [
        [
            *time_cells(recording, onset, length),
            printable(name) or "Several",
            CAUSE_WORDS.get(cause, cause),
        ]
        for name, cause, onset, length in stretches[:MAX_ROWS]
    ]
    text = "What these electrodes would have recorded was estimated from the others."
    if len(stretches) > MAX_ROWS:
        text += f" These are the first {MAX_ROWS} stretches."
    header = [*time_headings(recording), "Electrode", "Reason"]
    folded = len(rows) > _MAX_UNFOLDED_ROWS
    return [Section("What was repaired, and when?", text, [], header, rows, folded=folded)]


def time_headings(recording: Recording) -> list[str]:
    of_day = ["Time of day"] if recording.clock else []
    return ["From the start", *of_day, "Length"]


def time_cells(recording: Recording, onset: float, length: float) -> list[str]:
    of_day = [time_of_day(recording.clock + onset)] if recording.clock else []
    return [*map(unbroken, [_span(onset, length), *of_day, duration(length)])]


def _span(onset: float, length: float) -> str:
    return f"{elapsed(onset)} to {elapsed(onset + length)}"


@as_picture("The recorded signal around the most unfamiliar window", "unfamiliar_trace")
def _trace(course: PredictionCourse, stretch: UnfamiliarStretch, caveat: str) -> Figure:
    recording, pipeline = course.recording, course.predictor.pipeline
    shown = traced_channels(course.predictor, recording)
    shown = shown.pick(evenly(len(shown.channels), MAX_TRACES).tolist())
    length = min(max(_TRACE_SECONDS, pipeline.window), recording.duration)
    start = float(
        np.clip(stretch.peak + (pipeline.window - length) / 2, 0, recording.duration - length)
    )
    traces = read_traces(shown, start, start + length)
    spacings = spacings_of(shown, traces.samples)

    fig = figure(1.4 + 0.2 * max(len(shown.channels), 5), caveat)
    draw_traces(axes := fig.subplots(), shown, traces, spacings, "Unfamiliar")
    for each in course.unfamiliar.stretches:
        if each.onset < start + length and each.onset + each.duration > start:
            axes.hlines(MARK_ROW, each.onset, each.onset + each.duration, FLAGGED, linewidth=5)
    draw_scale_bar(axes, spacings)
    apart = joined([number(spacing, unit) for unit, spacing in spacings.items()])
    title = f"Around {elapsed(stretch.peak)}, unfiltered. Lines are {apart} apart; negative up"
    axes.set_title(title)
    return fig
