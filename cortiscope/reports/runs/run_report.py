"""The page of a training or evaluation run."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from cortiscope.io.outputs import json_bytes
from cortiscope.reports.parts.page import (
    Fact,
    Facts,
    Picture,
    Section,
    badges_of,
    configuration,
    render,
)
from cortiscope.reports.runs.run_facts import run_facts
from cortiscope.reports.runs.run_finding import finding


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


def run_report(metrics: dict[str, Any], sections: Sequence[Section], config: str) -> RunReport:
    versions = ", ".join(f"{name} {version}" for name, version in metrics["versions"].items())
    text = f"Data fingerprint {metrics['data_fingerprint'][:16]}. Made with {versions}."
    return RunReport(
        "Training report" if "folds" in metrics else "Evaluation report",
        finding(metrics),
        badges_of(metrics["simulated"], metrics["calibration"] == "subject"),
        metrics["warnings"],
        [*sections, configuration(config, text)],
        run_facts(
            metrics,
            next((s.facts[Fact.ARTEFACTS] for s in sections if Fact.ARTEFACTS in s.facts), ""),
        ),
    )
