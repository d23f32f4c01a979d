"""The page of a training or evaluation run: the order of its sections, and its stored form."""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

from cortiscope.io.outputs import json_bytes
from cortiscope.reports.parts.card_section import card_section
from cortiscope.reports.parts.figure_files import with_figure_files
from cortiscope.reports.parts.page import (
    Fact,
    Facts,
    Picture,
    Section,
    caveat_badges,
    checksums_of,
    configuration,
    figure_caveat,
    render,
)
from cortiscope.reports.runs.cleaning_sections import cleaning_sections
from cortiscope.reports.runs.confound_sections import confound_sections
from cortiscope.reports.runs.curve_sections import curve_sections
from cortiscope.reports.runs.descriptor_sections import descriptor_sections
from cortiscope.reports.runs.episode_sections import episode_sections
from cortiscope.reports.runs.explanations import explanation_sections
from cortiscope.reports.runs.feature_sections import cohort_heat_map
from cortiscope.reports.runs.finding import run_facts, run_finding
from cortiscope.reports.runs.label_sections import class_sections, target_sections
from cortiscope.reports.runs.methods.section import methods_files, methods_section
from cortiscope.reports.runs.number_sections import number_sections
from cortiscope.reports.runs.probability_sections import probability_sections
from cortiscope.reports.runs.repair_sections import repair_sections
from cortiscope.reports.runs.sleep_sections import sleep_sections
from cortiscope.reports.runs.state_sections import state_sections
from cortiscope.reports.runs.unfamiliar_section import unfamiliar_section
from cortiscope.reports.runs.validation import validation_sections
from cortiscope.reports.runs.word_sections import word_sections
from cortiscope.training.class_results import ClassResult
from cortiscope.training.config import RunConfig, TrainConfig
from cortiscope.training.label_results import LabelResult
from cortiscope.training.number_results import NumberResult
from cortiscope.training.results import RunResult, versions
from cortiscope.training.state_results import StateResult
from cortiscope.training.target_results import TargetResult
from cortiscope.training.word_results import WordResult
from features.errors import Note


@dataclass(frozen=True)
class RunReport:
    """A report's content. A sweep keeps it for each job, to render it again with the job's rank."""

    title: str
    finding: str
    badges: Sequence[str]
    notes: Sequence[str]
    sections: Sequence[Section]
    facts: Facts
    checksums: Sequence[str] = ()
    """Of its figures' files."""

    def with_figure_files(self, taken: Collection[str]) -> tuple[Self, dict[str, bytes]]:
        """Return the report that names its figures' files, and those. No stem is `taken`."""
        sections, files = with_figure_files(self.sections, taken)
        return replace(self, sections=sections, checksums=checksums_of(files.values())), files

    def files(self) -> dict[str, bytes]:
        """Return `methods.md`, which changes with the page."""
        return methods_files(self.sections)

    def html(self) -> str:
        checksums = [*self.checksums, *checksums_of(self.files().values())]
        top = self.title, self.finding, self.badges, self.notes
        return render(*top, self.sections, self.facts, checksums)

    def to_json(self) -> bytes:
        sections = [
            {
                "title": section.title,
                "text": section.text,
                "pictures": [
                    [picture.uri, picture.description, *picture.files]
                    for picture in section.pictures
                ],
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
            "grades": {note: Note.of(note).grade for note in self.notes},
            "sections": sections,
            "facts": {fact.value: text for fact, text in self.facts.items()},
            "checksums": self.checksums,
        }
        return json_bytes(stored)

    @classmethod
    def from_json(cls, content: bytes) -> Self:
        stored = json.loads(content)
        sections = [
            Section(
                title=section["title"],
                text=section["text"],
                pictures=[
                    Picture(uri, description, files=files)
                    for uri, description, *files in section["pictures"]
                ],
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
        notes = [Note(text, *stored.get("grades", {}).get(text, ())) for text in stored["notes"]]
        top = stored["title"], stored["finding"], stored["badges"], notes
        return cls(*top, sections, facts, stored.get("checksums", ()))


def run_report(
    run: RunResult,
    settings: RunConfig,
    config: str,
    warnings: Sequence[str],
    selection: str | None = None,
) -> RunReport:
    """`config` is the text of config.yaml, and `selection` what a sweep lets the run claim."""
    cohort = run.scored.cohort
    made_with = ", ".join(f"{name} {version}" for name, version in versions().items())
    origin = f"Data fingerprint {cohort.fingerprint[:16]}. Made with {made_with}."
    confounds = confound_sections(run.scored, config) if isinstance(run.scored, LabelResult) else []
    caveat = figure_caveat(cohort.simulated, cohort.examples.calibrated)
    evidence = _evidence(run, caveat)
    return RunReport(
        "Training report" if run.scored.cross_validated else "Evaluation report",
        run_finding(run, selection),
        caveat_badges(cohort.simulated, cohort.examples.calibrated),
        warnings,
        [
            *([*confounds, *evidence] if run.scored.confounds else [*evidence, *confounds]),
            unfamiliar_section(run),
            *repair_sections(run),
            *cleaning_sections(run, caveat),
            *(curve_sections(run.curves, caveat) if run.curves else []),
            card_section(run.predictor, just_trained=isinstance(settings, TrainConfig)),
            methods_section(run, settings),
            configuration(config, origin),
        ],
        run_facts(run),
    )


def _evidence(run: RunResult, caveat: str) -> list[Section]:
    scored = run.scored
    explained = explanation_sections(run.explanations, caveat) if run.explanations else []
    match scored:
        case StateResult():
            return state_sections(scored, run.predictor, caveat)
        case WordResult():
            return [*word_sections(scored, caveat), *validation_sections(scored), *explained]
        case NumberResult():
            return [
                *number_sections(scored, caveat),
                *probability_sections(run, caveat),
                *validation_sections(scored),
                *explained,
            ]
        case TargetResult():
            return [*target_sections(scored, caveat), *validation_sections(scored), *explained]
        case ClassResult():
            heat_map = cohort_heat_map(run.predictor, scored, caveat)
            scores, *details = class_sections(scored, caveat)
            return [
                *episode_sections(run, caveat),
                scores,
                *sleep_sections(run, caveat),
                *details,
                *(descriptor_sections(run.differences) if run.differences else []),
                *probability_sections(run, caveat),
                *validation_sections(scored),
                *explained,
                *heat_map,
            ]
    raise TypeError(f"No report shows a {type(scored).__name__}.")
