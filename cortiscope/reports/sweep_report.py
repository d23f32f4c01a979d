"""A sweep's jobs side by side, as in figure 39 of the dissertation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from cortiscope.reports.drawing import BASELINE, CHANCE, MODEL, caveats, drawn, figure, short
from cortiscope.reports.page import SCORE_NAMES, Section, render, score
from cortiscope.runs.results import headline_of

OPTIMISTIC = "The best of several scores is optimistic, since it was chosen on the same folds."


class Job(NamedTuple):
    folder: str
    settings: str
    """Those in which the jobs differ."""
    metrics: dict[str, Any]


def ranked_by(jobs: Sequence[Job]) -> str | None:
    """Name the score to compare, if all have the same. Words are compared by their accuracy."""
    keys = {"accuracy" if "asynchronous" in m else headline_of(m) for _, _, m in jobs}
    return keys.pop() if len(keys) == 1 else None


def table(jobs: Sequence[Job], key: str) -> list[list[str]]:
    """Return the header and the rows."""
    heard = any("sound" in job.metrics for job in jobs)
    rows = [["Job", "Settings", f"Score: {SCORE_NAMES[key]}", "Baseline"]]
    rows[0] += ["Sound r", "In speech"] * heard
    for folder, settings, metrics in jobs:
        sound = metrics.get("sound", {})
        scores = [score(metrics[key], metrics["intervals"][key]), score(metrics["baseline"][key])]
        scores += [
            score(sound.get(own)) for own in ("correlation", "correlation_in_speech")
        ] * heard
        rows.append([folder, settings, *scores])
    return rows


def sweep_report(jobs: Sequence[Job], key: str) -> str:
    """The best of the `jobs` comes first."""
    badges = caveats(
        any(job.metrics["simulated"] for job in jobs),
        any(job.metrics["calibration"] == "subject" for job in jobs),
    )
    (header, *rows), best = table(jobs, key), jobs[0]
    finding = (
        f"Of {len(jobs)} jobs, {best.settings} has the highest {SCORE_NAMES[key]}, "
        f"{score(best.metrics[key])}."
    )
    text = (
        "Lines are 95% intervals, which are too narrow with fewer than five subjects, sessions or "
        "blocks. Each job's folder has its own report, with its checks."
    )
    picture = _scores(jobs, key, ", ".join(badges))
    section = Section("How do the settings compare?", text, [picture], header, rows)
    return render("Sweep report", finding, badges, [OPTIMISTIC], [section])


@drawn("Each job's score with its interval, beside its baseline")
def _scores(jobs: Sequence[Job], key: str, caveat: str) -> Figure:
    jobs = jobs[:40]
    own, places = figure(1.3 + 0.3 * len(jobs), caveat), range(len(jobs))
    model, rival, low, high = np.array(
        [[m[key], m["baseline"][key], *m["intervals"][key]] for _, _, m in jobs], dtype=float
    ).T
    axes, chance = own.subplots(), 0.5 * (key == "auc")
    if key == "accuracy":
        sizes = np.sum(jobs[0].metrics["confusion"], axis=1)
        chance = sizes.max() / sizes.sum()
    axes.hlines(places, low, high, color=MODEL)
    axes.plot(model, places, "o", color=MODEL, label="Model", zorder=3)
    axes.plot(rival, places, "s", color=BASELINE, markerfacecolor="white", label="Baseline")
    axes.axvline(chance, linestyle=":", color=CHANCE, label="Chance")
    axes.set_yticks(places, [short(job.settings, 50) for job in jobs])
    axes.set(title="Which does best?", xlabel=SCORE_NAMES[key], ylim=(len(jobs) - 0.5, -0.5))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return own
