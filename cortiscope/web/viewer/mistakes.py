"""The held-out windows that a run's model was surest and most wrong about.

Method: Viewer list of mistakes
-------------------------------
For a run of `train` or `evaluate`, or a job of a sweep, the tab **Mistakes** lists the held-out
windows that the model was surest and most wrong about. Touching windows with the same wrong class
are one row. Each subject's three worst come first, then their next three, and you can filter by
subject and class. For numbers, a mistake is among the quarter of windows with the largest errors.
Of several repeats, the first is shown.

A click, or the keys `,` and `.`, opens a window in its recording, read as the study read it. The
overview then has the held-out outputs, and the events are the true labels. For `train`, **Why?**
explains the predictor that was refitted on all the data, and says so: the folds' models are not
stored. Only the recordings that the run names become readable, and not the files beside them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cortiscope.io.wording import counted, number, percent
from cortiscope.web.viewer.analysis import target_columns
from cortiscope.web.viewer.finished_run import FinishedRun

_PER_TURN = 3
"""So many of one subject's mistakes are listed before every other subject has had as many."""
_MAX_LISTED = 200
_WRONG_QUANTILE = 0.75
"""An estimate of a number counts as wrong if its error is above this share of the run's errors."""
_TOUCHING_SECONDS = 1e-3


def class_mistakes(windows: pd.DataFrame, classes: Sequence[str]) -> pd.DataFrame:
    """Return a row for each run of touching windows that have the same wrong class, the surest
    first. It holds the run's surest window, with the `probability` of its `prediction`."""
    wrong = windows[windows["label"] != windows["prediction"]]
    probabilities = wrong[[f"p_{name}" for name in classes]].to_numpy(float)
    true, predicted = (
        probabilities[np.arange(len(wrong)), pd.Index(classes).get_indexer(wrong[column])]
        for column in ("label", "prediction")
    )
    # Where a probability rounds to 1, that of the true class still tells windows apart.
    wrong = wrong.assign(probability=predicted, severity=predicted, true_probability=true)
    return _worst_of_each_run(wrong, ["label", "prediction"])


def number_mistakes(windows: pd.DataFrame, targets: Sequence[str]) -> pd.DataFrame:
    """Return a row for each run of touching windows whose estimates are far off in one direction,
    the furthest first. With several targets, a window has the `target` that is most SDs off."""
    true, estimated = (
        windows[target_columns(targets, column)].to_numpy(float)
        for column in ("label", "prediction")
    )
    spreads = true.std(axis=0)
    sizes = np.abs(estimated - true) / np.where(spreads > 0, spreads, 1.0)
    worst = np.arange(len(sizes)), sizes.argmax(axis=1)
    table = windows.assign(
        target=np.array(targets, dtype=object)[worst[1]],
        label=true[worst],
        prediction=estimated[worst],
        too_high=estimated[worst] > true[worst],
        severity=sizes[worst],
        true_probability=0.0,
    )
    limit = np.quantile(sizes[worst], _WRONG_QUANTILE)
    wrong = table[(table["severity"] >= limit) & (table["severity"] > 0)]
    return _worst_of_each_run(wrong, ["target", "too_high"])


def run_numbers(windows: pd.DataFrame, keys: list[str]) -> pd.Series:
    """Number the runs of windows that touch or overlap, and are alike in the `keys`. The windows
    must be sorted by those, and then by their onset."""
    before = windows.shift()
    is_apart = windows["onset"] > before["onset"] + before["duration"] + _TOUCHING_SECONDS
    return (is_apart | (windows[keys] != before[keys]).any(axis=1)).cumsum()


def _worst_of_each_run(wrong: pd.DataFrame, alike: Sequence[str]) -> pd.DataFrame:
    """Add each run's `start`, `stop` and count of `windows` to its worst window."""
    keys = ["subject", "path", *alike]
    wrong = wrong.sort_values([*keys, "onset"])
    wrong = wrong.assign(run=run_numbers(wrong, keys))
    onsets = wrong.groupby("run")["onset"]
    wrong = wrong.assign(
        start=onsets.transform("min"),
        stop=onsets.transform("max") + wrong["duration"],
        windows=onsets.transform("size"),
    )
    ranked = wrong.sort_values(
        ["severity", "true_probability"], ascending=[False, True], kind="stable"
    )
    return ranked.drop_duplicates("run").reset_index(drop=True)


def in_turns(mistakes: pd.DataFrame) -> pd.DataFrame:
    """Put every subject's worst few first, and then the next few, so that none fills the list."""
    turns = mistakes.groupby("subject", observed=True).cumcount() // _PER_TURN
    return mistakes.iloc[np.argsort(turns.to_numpy(), kind="stable")]


def mistakes_of(run: FinishedRun) -> pd.DataFrame:
    if run.classes:
        return class_mistakes(run.windows, run.classes)
    return number_mistakes(run.windows, run.targets)


def listing(
    run: FinishedRun, mistakes: pd.DataFrame, subject: str = "", group: str = ""
) -> dict[str, Any]:
    """Return the first mistakes of a `subject`, and of a true class or a target (`group`)."""
    by = "label" if run.classes else "target"
    of_subject = (mistakes["subject"] == subject) | (not subject)
    of_group = (mistakes[by] == group) | (not group)
    chosen = in_turns(mistakes[of_subject & of_group])
    subjects = mistakes.loc[of_group, "subject"].value_counts(sort=False)
    groups = mistakes.loc[of_subject, by].value_counts()
    return {
        "finding": describe_errors(run, run.windows),
        "total": len(chosen),
        "rows": rows_of(run, chosen.head(_MAX_LISTED)),
        "subjects": [[name, int(count)] for name, count in sorted(subjects.items())],
        "groups": [[name, int(groups.get(name, 0))] for name in run.classes or run.targets],
    }


def rows_of(run: FinishedRun, mistakes: pd.DataFrame) -> list[dict[str, Any]]:
    """Return them for the page. A row's `id` is its place among all the run's mistakes."""
    columns = ["subject", "path", "onset", "duration", "label", "prediction", "quality"]
    columns += ["start", "stop", "windows", "probability" if run.classes else "target"]
    return list(mistakes[columns].reset_index(names="id").to_dict("records"))


def describe_errors(run: FinishedRun, windows: pd.DataFrame) -> str:
    of_windows = counted(len(windows), "held-out window")
    if run.classes:
        wrong = int((windows["label"] != windows["prediction"]).sum())
        return f"Of {of_windows}, the model got {wrong:,} wrong ({percent(wrong / len(windows))})."
    labels, estimates = (target_columns(run.targets, key) for key in ("label", "prediction"))
    errors = [
        f"{name} by {number((windows[estimate] - windows[true]).abs().mean())}"
        for name, true, estimate in zip(run.targets, labels, estimates, strict=True)
    ]
    return f"In {of_windows}, the model missed {', '.join(errors[:8])} on average."
