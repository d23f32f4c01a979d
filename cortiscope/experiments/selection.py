"""What a run may claim if a sweep compared it with others, in its metrics, report and card.

The best of many scores is high by luck, so only subjects who had no part in the choice can confirm
it. A job is marked when it is written, and marked again once the sweep has ranked it.
"""

import io
import json
import math
import os
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from markupsafe import escape

from cortiscope.experiments import folder
from cortiscope.experiments.swapping import locked
from cortiscope.io.outputs import json_bytes
from cortiscope.io.wording import SCORE_NAMES, counted, listed, score
from cortiscope.reports.runs.run_facts import chance_of
from cortiscope.reports.runs.state_finding import state_finding
from cortiscope.training.headline import SCORING, ranked_key, scoring_of

Metrics = dict[str, Any]
_SAME_DATA = (
    " A sweep compared several settings on the same data, so the scores below are "
    "optimistic, and their intervals and p-values do not allow for that."
)


def of_job(metrics: Metrics) -> dict[str, Any]:
    """Describe a job that is not known to be the best, or a repeat of a job's config."""
    summary = (
        f"Its settings are one of several that a sweep tried, and are not confirmed on new "
        f"subjects. {_own_score(metrics)} supports no claim, since some of a sweep's jobs score "
        "well by luck."
    )
    return _selection(metrics, summary, best_of=None, confirmation=None)


def of_winner(
    metrics: Metrics, jobs: int, confirmed: Metrics | None = None, winners: int = 0
) -> dict[str, Any]:
    """`confirmed` are its metrics on the subjects set aside, who have judged so many `winners`."""
    best = f"It is the best of {counted(jobs, 'job')} in a sweep"
    chosen = f"{_own_score(metrics)} is the score that it was chosen by, so it is optimistic"
    if confirmed is None:
        summary = f"{best}, and is not confirmed on new subjects. {chosen} and supports no claim."
        return _selection(metrics, summary, best_of=jobs, confirmation=None)
    key = ranked_key(confirmed)
    confirmation = {
        "subjects": len(confirmed["subjects"]),
        key: confirmed[key],
        "interval": confirmed["intervals"][key],
        "baseline": confirmed["baseline"][key],
        "winners": winners,
        "above_chance": winners == 1 and bool(confirmed["confirmation"]["above_chance"]),
    }
    summary = f"{confirmed_score(confirmed, winners)} {best}. {chosen}."
    return _selection(metrics, summary, best_of=jobs, confirmation=confirmation)


def confirmed_score(confirmed: Metrics, winners: int) -> str:
    key = ranked_key(confirmed)
    text = (
        f"On {_people(confirmed)} set aside before the sweep, the winner's {SCORE_NAMES[key]} is "
        f"{score(confirmed[key], confirmed['intervals'][key])}"
    )
    if winners == 1 and (verdict := confirmed["confirmation"]["above_chance"]) is not None:
        text += ", which is above chance" if verdict else ", which does not confirm it"
    text += (
        f". Chance is {score(chance_of(confirmed, key))}, and the baseline reached "
        f"{score(confirmed['baseline'][key])}."
    )
    if winners > 1:
        text += (
            f" These subjects have now judged {winners} winners, so this score is optimistic too, "
            "and confirms nothing."
        )
    return text


def of_repeated_confirmation(confirmed: Metrics, winners: int) -> dict[str, Any]:
    summary = confirmed_score(confirmed, winners)
    return _selection(confirmed, summary, best_of=None, confirmation=None)


def marked(
    files: Mapping[str, bytes], selection: Metrics, before: Metrics | None
) -> dict[str, bytes]:
    """Return those of a run's files that state its finding, with that of `selection` instead.

    `before` is the selection that they were last marked with.
    """
    changed = {}
    if folder.REPORT in files:
        changed[folder.REPORT] = _report(files[folder.REPORT].decode(), selection, before).encode()
    if folder.PREDICTOR in files:
        changed[folder.PREDICTOR] = _predictor(files[folder.PREDICTOR], selection)
    if folder.METRICS in files:
        metrics = json.loads(files[folder.METRICS])
        if "chance_test" in metrics:  # It does not allow for the other jobs.
            metrics["chance_test"]["above_chance"] = False
        changed[folder.METRICS] = json_bytes(metrics | {"selection": selection})
    return changed


def mark(place: Path, selection: Metrics) -> None:
    """Mark the finished run in `place`. A file that the user has changed is left to them."""
    before = folder.metrics_in(place).get("selection")
    if before == json.loads(json_bytes(selection)):
        return
    with locked(place):
        inventory, finished = folder.inventory_of(place), (place / folder.METRICS).stat()
        names = inventory.intact().keys() & {folder.REPORT, folder.PREDICTOR, folder.METRICS}
        files = {name: (place / name).read_bytes() for name in names}
        inventory.write(marked(files, selection, before))
        # This time is logged as that at which the job ended.
        os.utime(place / folder.METRICS, ns=(finished.st_atime_ns, finished.st_mtime_ns))


def _selection(metrics: Metrics, summary: str, **facts: Any) -> dict[str, Any]:
    return {**facts, "summary": summary, "finding": " ".join([summary, *_doubts(metrics)])}


def _own_score(metrics: Metrics) -> str:
    key = ranked_key(metrics)
    calibrated = " with calibration=subject" if metrics["calibration"] == "subject" else ""
    return f"Its {SCORE_NAMES[key]} of {score(metrics[key])} in {_people(metrics)}{calibrated}"


def _people(metrics: Metrics) -> str:
    noun = "animal" if metrics["scored_by"] == "animal" else "subject"
    return counted(len(metrics["subjects"]), f"simulated {noun}" if metrics["simulated"] else noun)


def _doubts(metrics: Metrics) -> list[str]:
    if "states" in metrics and scoring_of(metrics) == SCORING:
        unscored = {key: value for key, value in metrics.items() if key != "agreement"}
        return [state_finding(unscored | {"stability": math.nan})]  # described, with no scores
    doubts = []
    if flags := metrics.get("flags"):
        doubts.append(f"It may rely on artefacts: {listed(flags)}.")
    if confounds := metrics.get("confounds"):
        doubts.append(f"Beware: the label can also be told from the {listed(confounds)} alone.")
    return doubts


def _report(page: str, selection: Metrics, before: Metrics | None) -> str:
    """Edit the finished page, since the evidence that it was drawn from is no longer at hand."""
    finding, summary = escape(selection["finding"]), escape(selection["summary"])
    # What the run has added after an earlier selection's words stays.
    stale = re.escape(escape(before["finding"])) if before else "[^<]*"
    page = re.sub(f'(?<=<p class="finding">){stale}', lambda _: finding, page, count=1)
    page = re.sub(
        r'(?<=<th scope="row">Scores</th><td>)[^<]*(?=</td></tr>)', lambda _: summary, page
    )
    if _SAME_DATA not in page:
        page = re.sub(r"<dt>Validation</dt><dd>[^<]*", rf"\g<0>{_SAME_DATA}", page, count=1)
    return page


def _predictor(content: bytes, selection: Metrics) -> bytes:
    confirmed = bool(selection["confirmation"] and selection["confirmation"]["above_chance"])
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
        for member in old.infolist():
            data = old.read(member)
            if member.filename == "predictor.json":
                document = json.loads(data)
                document["card"] |= {"selection": selection["summary"], "confirmed": confirmed}
                if "verdict" in document["card"]:
                    document["card"]["verdict"] = "above chance" if confirmed else ""
                data = json_bytes(document)
            new.writestr(member, data)
    return buffer.getvalue()
