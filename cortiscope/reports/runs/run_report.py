"""The page of a training or evaluation run."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from cortiscope.io.outputs import json_bytes
from cortiscope.reports.parts.card_section import card_section
from cortiscope.reports.parts.page import (
    Fact,
    Facts,
    Picture,
    Section,
    caveat_badges,
    configuration,
    figure_caveat,
    render,
)
from cortiscope.reports.runs.explanations import explanation_sections
from cortiscope.reports.runs.feature_sections import cohort_heat_map
from cortiscope.reports.runs.finding import facts, finding
from cortiscope.reports.runs.label_sections import label_sections
from cortiscope.reports.runs.state_sections import state_sections
from cortiscope.reports.runs.word_sections import word_sections
from cortiscope.training.label_results import LabelResult
from cortiscope.training.results import RunResult, versions
from cortiscope.training.state_results import StateResult
from cortiscope.training.words import WordResult


@dataclass(frozen=True)
class RunReport:
    """A report's content. A sweep keeps it for each job, to render it again with the job's rank."""

    title: str
    finding: str
    badges: Sequence[str]
    notes: Sequence[str]
    sections: Sequence[Section]
    facts: Facts

    def html(self) -> str:
        return render(self.title, self.finding, self.badges, self.notes, self.sections, self.facts)

    def to_json(self) -> bytes:
        sections = [
            {
                "title": section.title,
                "text": section.text,
                "pictures": [[picture.uri, picture.description] for picture in section.pictures],
                "header": section.header,
                "rows": section.rows,
                "code": section.code,
                "folded": section.folded,
                "leading": section.leading,
                "facts": {fact.value: text for fact, text in section.facts.items()},
            }
            for section in self.sections
        ]
        stored = {
            "title": self.title,
            "finding": self.finding,
            "badges": self.badges,
            "notes": self.notes,
            "sections": sections,
            "facts": {fact.value: text for fact, text in self.facts.items()},
        }
        return json_bytes(stored)

    @classmethod
    def from_json(cls, content: bytes) -> Self:
        stored = json.loads(content)
        sections = [
            Section(
                title=section["title"],
                text=section["text"],
                pictures=[Picture(uri, description) for uri, description in section["pictures"]],
                header=section["header"],
                rows=section["rows"],
                code=section["code"],
                folded=section["folded"],
                leading=section["leading"],
                facts={Fact(name): text for name, text in section["facts"].items()},
            )
            for section in stored["sections"]
        ]
        facts = {Fact(name): text for name, text in stored["facts"].items()}
        return cls(
            stored["title"], stored["finding"], stored["badges"], stored["notes"], sections, facts
        )


def run_report(
    run: RunResult, config: str, warnings: Sequence[str], selection: str | None = None
) -> RunReport:
    """`config` is the text of config.yaml, and `selection` what a sweep lets the run claim."""
    cohort = run.scored.cohort
    made_with = ", ".join(f"{name} {version}" for name, version in versions().items())
    origin = f"Data fingerprint {cohort.fingerprint[:16]}. Made with {made_with}."
    return RunReport(
        "Training report" if run.scored.cross_validated else "Evaluation report",
        finding(run, selection),
        caveat_badges(cohort.simulated, cohort.examples.calibrated),
        warnings,
        [*_evidence(run), card_section(run.predictor), configuration(config, origin)],
        facts(run),
    )


def _evidence(run: RunResult) -> list[Section]:
    scored, cohort = run.scored, run.scored.cohort
    caveat = figure_caveat(cohort.simulated, cohort.examples.calibrated)
    explained = explanation_sections(run.explanations) if run.explanations else []
    match scored:
        case StateResult():
            return state_sections(scored, run.predictor, caveat)
        case WordResult():
            return [*word_sections(scored, caveat), *explained]
        case LabelResult():
            heat_map = cohort_heat_map(run.predictor, scored)
            return [*label_sections(scored, caveat), *explained, *heat_map]
    raise TypeError(f"No report shows a {type(scored).__name__}.")
