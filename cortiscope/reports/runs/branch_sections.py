"""The reviewer's part of a report: did the network use the brain, and which parts of it?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cortiscope.io.layouts import Layout
from cortiscope.io.wording import SCORE_NAMES, counted, listed, score
from cortiscope.reports.parts.maps import EXPLAINED
from cortiscope.reports.parts.page import Picture, Section, caveat_of
from cortiscope.reports.runs import branch_figures as figures
from cortiscope.reports.runs.remedy_section import remedy_section
from cortiscope.studies.cohort import Cohort
from cortiscope.training.headline import headline_of
from cortiscope.training.results import above_chance
from decoders.explain.branch_review import Leaders, Review
from decoders.explain.flags import Flag, Sensors
from decoders.preprocessing import Pipeline
from decoders.statistics.scores import headline

_MOST_UNFOLDED = 6


@dataclass(frozen=True, eq=False)
class BranchPage:
    review: Review
    flags: list[list[Flag]]
    shuffled: list[Leaders]
    cohort: Cohort
    pipeline: Pipeline
    layout: Layout
    sensors: Sensors

    def sections(self, metrics: dict[str, Any]) -> list[Section]:
        examples = self.cohort.examples
        caveat = caveat_of(self.cohort.simulated, examples.calibrated)
        canvas = figures.Canvas(
            self.review, self.layout, self.sensors, self.pipeline, examples, caveat
        )
        branches = metrics["branches"]
        matter = [i for i, own in enumerate(branches) if own["matters"]]
        sections = [
            self._leading(matter, branches, canvas),
            self._overview(metrics),
            *remedy_section(metrics["retrain_with"]),
        ]
        if self.shuffled:
            sections.append(self._shuffled(metrics, canvas))
        if self.review.by_target.shape[1] > 1:
            text = "For each target, the branch without which its held-out correlation falls most."
            sections.append(
                Section("Where does each target come from?", text, [figures.by_target(canvas)])
            )
        reading = (
            f"{EXPLAINED[self.layout.kind]} Red and blue are opposite polarities; which is which "
            "is arbitrary. Each branch's upper row is what to believe: its source's topography and "
            "spectrum, and how its envelope follows the labels in the training data. The lower "
            "row is for contrast. Weights must also cancel rival sources, naive patterns ignore "
            "the branch's other filter, and sensitivity to a small change of gain mixes the two."
        )
        sections.append(Section("What does each branch listen to?", reading))
        sections += [self._branch(i, branches[i], canvas) for i in matter]
        if minor := [i for i in range(len(branches)) if i not in matter]:
            reasons = (f"Branch {i + 1}: {self._reasons(i)}" for i in minor if self.flags[i])
            pictures = _side_by_side(minor, branches, canvas)
            title = "The branches that matter little"
            sections.append(Section(title, " ".join(reasons), pictures, folded=True))
        return sections

    def _leading(
        self, matter: list[int], branches: list[dict[str, Any]], canvas: figures.Canvas
    ) -> Section:
        text = (
            "The map and the spectrum of the source that each leading branch follows. "
            + EXPLAINED[self.layout.kind]
        )
        pictures = _side_by_side(matter[: figures.IN_A_ROW], branches, canvas)
        return Section("What does it listen to?", text, pictures, leading=True)

    @property
    def _score(self) -> str:
        return SCORE_NAMES[headline(self.cohort.examples.labels)]

    def _overview(self, metrics: dict[str, Any]) -> Section:
        folds = self.review.similarity.shape[1]
        rows = [
            [
                f"{i + 1}" if own["twin_of"] is None else f"{i + 1} (twin of {own['twin_of'] + 1})",
                "Yes" if own["matters"] else "Little",
                f"{own['importance']:z.3f}",
                f"{own['share']:z.0%}",
                f"{own['stability']:.2f} (in {own['found_in_folds']} of {folds} folds)",
                _band(own),
                own["channel"],
                listed(own["flags"]),
            ]
            for i, own in enumerate(metrics["branches"])
        ]
        text = (
            "Each branch of the network follows the strength of one rhythm in one place. Its "
            f"importance is the held-out {self._score} that is lost when the matching branch of "
            "each fold's network is held still, with any weaker twins that follow the same source. "
            "Its share is its part of the network's output. Its stability is its likeness to those "
            "matches, from 0 to 1; the folds share most of their data, so even a chance branch can "
            "be stable. A branch matters if it has a tenth of the first one's importance, or of "
            "the output. Only the flags of those count in the finding."
        )
        if not self.sensors.by_eyes.any():
            text += " No channel is known to lie beside the eyes, so that check cannot fire."
        header = [
            "Branch",
            "Matters",
            "Importance",
            "Share",
            "Stability",
            "Band",
            "Strongest at",
            "Flags",
        ]
        return Section("Brain or artefact?", text, header=header, rows=rows)

    def _shuffled(self, metrics: dict[str, Any], canvas: figures.Canvas) -> Section:
        recurrence = metrics["recurrence"]
        true, false = (np.mean(recurrence[key]) for key in ("folds", "shuffled"))
        verdict = "The patterns fall apart, so they come from the labels."
        # The folds share labels with this network, so their patterns recur even in pure noise.
        by_luck = any(own.score >= metrics[headline_of(metrics)] for own in self.shuffled)
        if by_luck or not above_chance(metrics):
            verdict = (
                "But the true labels' score is not clear of chance, and folds that share data "
                "agree even on noise. Do not read these patterns as the labels' doing."
            )
        elif true < max(recurrence["shuffled"]) + 0.1:
            verdict = (
                "That is no clear difference: these patterns may only be the strongest rhythms, or "
                "chance. Do not read them as the labels' doing."
            )
        reached = listed(score(own.score) for own in self.shuffled)
        text = (
            f"{counted(len(self.shuffled), 'further network')} learnt from shuffled labels "
            f"(held-out {self._score}, on one fold each: {reached}). Their leading branches "
            f"resemble this network's at {false:.2f}, where those of the folds with true labels "
            f"do at {true:.2f}. {verdict}"
        )
        picture = figures.shuffled(canvas, self.shuffled, recurrence)
        return Section("Do the patterns depend on the labels?", text, [picture])

    def _branch(self, index: int, own: dict[str, Any], canvas: figures.Canvas) -> Section:
        flags = self.flags[index]
        title = f"Branch {index + 1}: {_band(own)}, strongest at {own['channel']}"
        title += f" (flagged: {listed(own['flags'])})" * bool(flags)
        text = f"Importance {own['importance']:z.3f}, stability {own['stability']:.2f}. "
        text += self._reasons(index) or "No flag."
        folded = index >= _MOST_UNFOLDED and not flags
        return Section(title, text, [figures.branch(canvas, index)], folded=folded)

    def _reasons(self, index: int) -> str:
        return " ".join(f"Flagged for {own.kind}: {own.reason}" for own in self.flags[index])


def _side_by_side(
    shown: list[int], branches: list[dict[str, Any]], canvas: figures.Canvas
) -> list[Picture]:
    rows = (shown[first:][: figures.IN_A_ROW] for first in range(0, len(shown), figures.IN_A_ROW))
    return [
        figures.side_by_side(canvas, {i: listed(branches[i]["flags"]) for i in row}) for row in rows
    ]


def _band(branch: dict[str, Any]) -> str:
    """Where the middle 80% of its output lies."""
    return "{:.0f} to {:.0f} Hz".format(*branch["band"])
