"""The page of `cortiscope detect`: what all detectors share, and then each one's own evidence."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING

from cortiscope.detection.results import Detection
from cortiscope.reports.detectors.contents import DetectorPage
from cortiscope.reports.detectors.stages import stage_sections
from cortiscope.reports.parts.page import Fact, render, without_folder

if TYPE_CHECKING:
    from cortiscope.detection.scoring import MarkScores

_PAGES = {
    "oscillations": "oscillations",
    "peaks": "oscillations",
    "spindles": "spindles",
    "hfo": "epilepsy",
    "spikes": "epilepsy",
}
"""For each kind of detector, the module of this package whose `page` shows its events."""


def detection_report(
    detection: Detection, notes: Sequence[str], scores: "MarkScores | None" = None
) -> str:
    """With `scores`, the recording is searched again at several other thresholds."""
    module = import_module(f"cortiscope.reports.detectors.{_PAGES[detection.settings.kind]}")
    page: DetectorPage = module.page(detection)
    notes = [*without_folder(notes, detection.signals.electrodes.name), *page.notes]
    sections, facts = [*stage_sections(detection), *page.sections], page.facts
    if scores:
        from cortiscope.detection.scoring import headline
        from cortiscope.reports.detectors.marks import mark_sections

        sections = [*mark_sections(scores), *sections]
        facts = {**facts, Fact.VALIDATION: headline(scores)}
    return render(page.title, detection.summary, page.badges, notes, sections, facts)
