"""The order of a clinician's page: whose recording, the result, how far it holds, the evidence.

It names no setting, report or folder of the training, since its reader has none of them.
"""

import re
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted, duration
from cortiscope.predictor.lookup import PredictorName
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.provenance import describe_amplifier, describe_population
from cortiscope.predictor.recognition import TRAINED_ON
from cortiscope.predictor.summary import (
    Finding,
    describe_confounds,
    describe_hindsight,
    describe_performance,
)
from cortiscope.predictor.tables import Transcript
from cortiscope.predictor.verdicts import describe_rule
from cortiscope.reports.parts.card_section import card_section, predictor_badges
from cortiscope.reports.parts.glossary import terms_in
from cortiscope.reports.parts.page import Fact, Section, render_template, without_folder
from cortiscope.reports.prediction.course import PredictionCourse
from cortiscope.reports.prediction.episodes import episode_sections
from cortiscope.reports.prediction.signal import signal_facts, signal_sections
from cortiscope.reports.prediction.sleep import sleep_sections
from cortiscope.reports.prediction.timeline import heat_map_sections, timeline_section
from cortiscope.reports.prediction.words import word_sections
from features.errors import Note

_SAID_ELSEWHERE = (
    "Purpose",
    "Method",
    "Scores",
    "Verdict",
    "Population",
    "Amplifier",
    "Artefacts",
    "Confounds",
)
"""Rows of the card that have their own place on the page."""


def prediction_page(
    course: PredictionCourse,
    name: PredictorName,
    finding: Finding,
    notes: Sequence[str],
    transcript: Transcript | None = None,
    all_episodes: bool = False,
) -> str:
    """`notes` are the warnings about this predictor and this recording. Without `all_episodes`,
    only those that the finding counts are listed."""
    predictor, recording = course.predictor, course.recording
    badges = predictor_badges(predictor, plain=True)
    if any(Note.of(note).kind == TRAINED_ON for note in notes):
        badges.insert(0, "Trained on this recording")
    caveat = ", ".join(badges)
    if course.unfamiliar.windows:
        badges.append("Has unfamiliar signal")
    if course.repairs.windows:
        badges.append("Partly estimated from other electrodes")
    if course.hindsight:
        badges.append("Smoothed with hindsight")
    explanation = finding.explanation
    if "window" in f"{finding.headline} {explanation}":
        explanation += f" Each window is {duration(predictor.pipeline.window)} of signal."
    if transcript:
        timeline, *details = word_sections(course, transcript, caveat)
    else:
        timeline, details = timeline_section(course, caveat), heat_map_sections(course, caveat)
    episodes = [] if transcript else episode_sections(course, all_episodes, caveat)
    card = card_section(predictor)
    method = {
        fact.value: without_settings(card.facts[fact]) for fact in (Fact.METHOD, Fact.VALIDATION)
    }
    rows = [[key, without_settings(text)] for key, text in card.rows if key not in _SAID_ELSEWHERE]
    card = replace(card, rows=rows, folded=True)
    sections = [timeline, *episodes, *signal_sections(course, caveat), *details, card]
    if course.night:
        sections[:1] = [
            *sleep_sections(course, course.night, caveat),
            replace(timeline, folded=True),
        ]
    facts = signal_facts(course) | _trust(predictor)
    if course.hindsight:
        facts["Smoothing"] = describe_hindsight(predictor)
    said = tuple(filter(None, [str(course.repairs)]))
    notes = [note for note in notes if not note.endswith(said)]
    words = [*finding, *notes, *facts.values(), *method.values(), *_words(sections)]
    return render_template(
        "prediction.html",
        f"{'Words in' if transcript else 'Predictions for'} {Path(recording.name).name}",
        without_folder(notes, recording.name),
        identity=[
            {
                "Recording": Path(recording.name).name,
                "Recorded": _date(recording),
                "Length": _length(recording),
            },
            {"Predictor": name.name, "Version": name.version, "Purpose": predictor.card.purpose},
        ],
        finding=finding.headline,
        explanation=explanation.strip(),
        badges=badges,
        facts=facts,
        sections=sections,
        method=method,
        terms=terms_in(" ".join(words)),
    )


def _trust(predictor: Predictor) -> dict[str, str]:
    """What is flagged or confounded is among the warnings, so the checks tell only the rest."""
    card = predictor.card
    checks = card.artefact_checks.unflagged
    if not card.confounds:
        checks += f" Confounds, such as the day of recording: {describe_confounds(predictor)}"
    facts = {
        "Accuracy in tests": without_settings(describe_performance(predictor)),
        "Its verdicts": describe_rule(predictor),
        "Trained on": f"{describe_population(card)} {card.pretraining}".strip(),
        "Training amplifier": describe_amplifier(card),
        "Checks in training": checks.strip(),
    }
    return {name: text for name, text in facts.items() if text}


def without_settings(text: str) -> str:
    """Leave out the settings that a card names for researchers, as in `(model=baf)`."""
    return re.sub(r" \([a-z_.]+=[\w.-]+\)", "", text).replace("calibration=subject", "calibration")


def _words(sections: Sequence[Section]) -> list[str]:
    return [word for section in sections for word in section.words]


def _date(recording: Recording) -> str:
    day, clock = recording.date, recording.clock
    start = time.strftime(" at %H:%M:%S", time.gmtime(clock)) if clock else ""
    if day is None:
        return f"Date not stated in the file{start and f';{start}'}"
    doubt = " (may be a placeholder)" if (day.month, day.day) == (1, 1) else ""
    return f"{day.day} {day:%B} {day.year}{start}{doubt}"


def _length(recording: Recording) -> str:
    text = duration(recording.duration)
    if gaps := recording.gaps:
        lost = sum(length for _, length in gaps)
        text += f", with {counted(len(gaps), 'break')}{f' of {duration(lost)}' if lost else ''}"
    return text
