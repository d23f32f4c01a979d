"""The routes by which a page lists, changes and exports the review of a recording."""

import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from starlette.responses import Response
from starlette.routing import Route

from cortiscope.io.hypnograms import named_stage
from cortiscope.io.labels import is_no_label
from cortiscope.web.viewer.endpoints import Call, post
from cortiscope.web.viewer.questions import page_warnings
from cortiscope.web.viewer.reading import EventAnswers
from cortiscope.web.viewer.review_events import (
    UNREVIEWED,
    Changes,
    EventSource,
    ReviewEvent,
    labels_of,
    stage_labels,
    with_stages_apart,
)
from cortiscope.web.viewer.review_export import (
    ExportChoice,
    export_bytes,
    export_rows,
    export_summary,
    suggested_choice,
)
from cortiscope.web.viewer.review_file import (
    ChangeKey,
    NotSavedError,
    ReviewFile,
    apply_changes,
    name_beside,
)
from cortiscope.web.viewer.review_list import (
    Proposals,
    analysis_proposals,
    file_proposals,
    listed_events,
)
from cortiscope.web.viewer.workspace import Opened, Workspace, keep_recent
from features.errors import InputError, check_choice, collected_warnings

_MAX_KEPT = 4
"""Of the analyses' events, the files' events and the lists that tabs were sent."""
_MAX_LABEL_LENGTH = 200
_USUAL_STAGES = ("W", "N1", "N2", "N3", "REM")


@dataclass(frozen=True)
class ReviewList:
    """The list as one tab sees it."""

    events: dict[str, ReviewEvent]
    stages: set[str]
    source: EventSource | None
    """The analysis that is shown, or else the last one reviewed whose classes fit the file."""
    sources: list[EventSource]
    revision: int
    token: str
    """Differs whenever the list does."""
    problem: str = ""


class Review:
    """The review of one open recording, which all its tabs share."""

    def __init__(self, opened: Opened) -> None:
        self.opened = opened
        self.file = ReviewFile(opened.path, opened.recording)
        self._of_analyses: dict[str, Proposals] = {}
        self._of_files: dict[str, Proposals] = {}
        self._sent: dict[str, ReviewList] = {}

    def read_events(self, path: Path, call: Call) -> dict[str, Any]:
        answers = EventAnswers.of(call, self.opened.options.get("encoding"))
        with collected_warnings() as notes:
            proposals = file_proposals(path, self.opened.recording, answers)
        keep_recent(self._of_files, proposals.id, proposals, _MAX_KEPT)
        warnings = [line["text"] for line in page_warnings(notes, path.parent)]
        return {"id": proposals.id, "name": path.name, "warnings": warnings}

    def sync(self, call: Call) -> Response:
        """Save the tab's `change`, if it sends one, and return how its list differs by now."""
        proposals = self._proposals(call)
        tab = call.text("tab")
        outcome = {}
        if change := call.values.get("change"):
            try:
                self._save(Call(change if isinstance(change, dict) else {}), proposals)
            except NotSavedError as error:
                outcome["unsaved"] = str(error)
            except InputError as error:
                outcome["refused"] = str(error)
        sent = self._sent.get(tab)
        sent = sent if sent and sent.token == call.text("token", "") else None
        listing = self._listing(proposals, sent)
        keep_recent(self._sent, tab, listing, _MAX_KEPT)
        before, now = (sent.events if sent else {}), listing.events
        changed = [] if now is before else [e for k, e in now.items() if before.get(k) != e]
        source = listing.source
        reply = {
            "whole": sent is None,
            "changed": changed,
            "removed": [] if now is before else list(before.keys() - now.keys()),
            "token": listing.token,
            "revision": listing.revision,
            "classes": source.classes if source else [],
            "background": source.background if source else "",
            "stages": _stages_to_offer(listing),
            "file": str(self.file.path),
            "fingerprint": self.file.identity["fingerprint"],
            "problem": listing.problem or self._write_problem(),
            "cutShort": self.file.cut_short,
        }
        # No number here is NaN, and looking for one would take longer than all the rest.
        return Response(json.dumps(reply | outcome), media_type="application/json")

    def preview(self, call: Call) -> dict[str, Any]:
        """Return what an export would hold. What the call does not choose is suggested."""
        listing, choice, rows = self._export(call)
        return export_summary(rows, listing.source) | {
            "labels": {
                label: label in choice.labels
                for label in sorted(labels_of(listing.events.values()))
            },
            "background": choice.background,
            "unreviewed": sum(
                event.status == UNREVIEWED and event.label in choice.labels
                for event in listing.events.values()
            ),
            "predicts": any(each.background for each in self._proposals(call)),
        }

    def download(self, call: Call) -> Response:
        return Response(self._export_bytes(call), media_type="application/octet-stream")

    def save_export(self, call: Call) -> dict[str, str]:
        """A file of events that is listed is never replaced, even if it is an earlier export."""
        content = self._export_bytes(call)
        listed = [proposals.digest for proposals in self._of_files.values()]
        return {"path": str(self.file.save_export(self._export_paths(call), content, listed))}

    def _proposals(self, call: Call) -> list[Proposals]:
        """Return those of the shown analysis, and then those of the tab's file."""
        key = call.text("analysis", "")
        found = [self._of_analyses.get(key), self._of_files.get(call.text("events", ""))]
        if not found[0] and (analysis := self.opened.analyses.get(key)):
            found[0] = keep_recent(self._of_analyses, key, analysis_proposals(analysis), _MAX_KEPT)
        return [each for each in found if each]

    def _save(self, change: Call, proposals: list[Proposals]) -> None:
        key = ChangeKey(change.text("tab"), int(change.number("serial")))
        if "reverts" in change.values:
            return self.file.revert(key, int(change.number("reverts")))
        sources = [each.source for each in proposals if not each.is_of_file]
        stages = stage_labels(set().union(*(each.labels for each in proposals)))
        self.file.change(key, _changes(change), int(change.number("seen")), sources, stages)

    def _listing(
        self,
        proposals: list[Proposals],
        sent: ReviewList | None = None,
        unsaved: Changes | None = None,
    ) -> ReviewList:
        token = "-".join(each.id for each in proposals)
        saved: dict[str, ReviewEvent] = {}
        sources: list[EventSource] = []
        revision = 0
        problem = ""
        try:
            with self.file.current() as history:
                token += f"-{self.file.checksum}"
                if sent and sent.token == token:
                    return sent
                saved = dict(history.events)
                sources = list(history.sources.values())
                revision = history.revision
        except NotSavedError as error:
            problem = str(error)
        labels = labels_of([*saved.values(), *filter(None, (unsaved or {}).values())], sources)
        stages = stage_labels(labels.union(*(each.labels for each in proposals)))
        apply_changes(saved, with_stages_apart(unsaved or {}, saved, stages))
        shown = [each.source for each in proposals if not each.is_of_file] or [
            source
            for source in sources
            if all(each.labels <= set(source.classes) for each in proposals)
        ]
        events = listed_events(saved, proposals, stages)
        source = shown[-1] if shown else None
        return ReviewList(events, stages, source, sources, revision, token, problem)

    def _write_problem(self) -> str:
        path = self.file.path
        place = path if path.exists() else path.parent
        if os.access(place, os.W_OK):
            return ""
        return f"{place} is read-only, or gone. Make it writable, or open a copy elsewhere."

    def _export(self, call: Call) -> tuple[ReviewList, ExportChoice, list[ReviewEvent]]:
        """The call's `unsaved` changes count too, so that a download can rescue them."""
        proposals = self._proposals(call)
        unsaved = _changes(Call({"events": call.values.get("unsaved", {})}))
        listing = self._listing(proposals, unsaved=unsaved)
        events = listing.events.values()
        choice = suggested_choice(events, listing.source, listing.sources)
        labels = call.values.get("labels")
        choice = replace(
            choice,
            labels=set(map(str, labels)) if isinstance(labels, list) else choice.labels,
            background=call.text("background", choice.background).strip(),
            unreviewed=call.values.get("unreviewed") is True,
            read_all=call.values.get("readAll") is True,
        )
        predicted = [span for each in proposals for span in each.background]
        rows = export_rows(events, choice, self.opened.recording, listing.source, predicted)
        return listing, choice, rows

    def _export_bytes(self, call: Call) -> bytes:
        if not (rows := self._export(call)[2]):
            raise InputError("There is nothing to export. Accept some events, or add some marks.")
        return export_bytes(rows, next(self._export_paths(call)), self.opened.recording)

    def _export_paths(self, call: Call) -> Iterator[Path]:
        """The hyphen keeps BIDS from taking either file for the recording's own."""
        check_choice("The format", ending := call.text("format"), ("tsv", "edf"))
        for number in count(1):
            stem = f"reviewed-{number}" if number > 1 else "reviewed"
            yield name_beside(self.opened.path, self.opened.recording, f"{stem}-events.{ending}")


def _stages_to_offer(listing: ReviewList) -> dict[str, str | None]:
    """Return the stage of each label. A scorer may need one that a file's hypnogram lacks."""
    stages = {label: named_stage(label) for label in sorted(listing.stages)}
    if {"N1", "N2"} & set(stages.values()) and not (listing.source and listing.source.classes):
        stages |= {name: name for name in _USUAL_STAGES if name not in stages.values()}
    return stages


def _changes(change: Call) -> Changes:
    if not isinstance(events := change.values.get("events"), dict):
        raise InputError("The request's events must be a JSON object.")
    changes = {key: None if e is None else ReviewEvent.of(key, e) for key, e in events.items()}
    for event in filter(None, changes.values()):
        is_typed = not event.found or event.found.label != event.label
        if is_typed and (is_no_label(event.label) or len(event.label) > _MAX_LABEL_LENGTH):
            raise InputError(
                f"A label must have 1 to {_MAX_LABEL_LENGTH} characters, and cannot be n/a or NaN, "
                "which stand for no label."
            )
    return changes


def routes(workspace: Workspace) -> list[Route]:
    def read_events(review: Review, call: Call) -> dict[str, Any]:
        return review.read_events(workspace.folders.resolve(call.text("path")), call)

    def route(name: str, handler: Callable[[Review, Call], Any]) -> Route:
        return post(
            f"/api/recordings/{{id}}/review/{name}",
            lambda call: handler(workspace.opened(call.text("id")).part(Review), call),
        )

    return [
        route("events", read_events),
        route("sync", Review.sync),
        route("preview", Review.preview),
        route("download", Review.download),
        route("export", Review.save_export),
    ]
