"""Held-out nights: their predicted and scored hypnograms, and how well their statistics agree."""

from pathlib import PurePath

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cortiscope.io.run_files import SLEEP
from cortiscope.io.wording import UNDEFINED, counted, score, unbroken
from cortiscope.predictor.sleep import heading, written
from cortiscope.reports.parts.drawing import CHANCE, MODEL, as_picture, figure, shorten
from cortiscope.reports.parts.figure_tables import tabulate
from cortiscope.reports.parts.night import DEFINITIONS, night_picture
from cortiscope.reports.parts.page import Section
from cortiscope.training.results import RunResult
from cortiscope.training.sleep_results import HeldOutNight, SleepResults
from features.arrays import evenly

_MAX_DRAWN = 3
_MIN_NIGHTS_FOR_LIMITS = 3
_MAIN = (
    "total_sleep_time_min",
    "sleep_efficiency_percent",
    "sleep_onset_latency_min",
    "wake_after_sleep_onset_min",
    "REM_latency_min",
)
_PLOTTED = 4


def sleep_sections(run: RunResult, caveat: str) -> list[Section]:
    if (sleep := run.sleep) is None:
        return []
    return [_hypnograms(run, sleep, caveat), _agreement(sleep, caveat), _each_night(sleep, caveat)]


def sleep_sentences(run: RunResult) -> list[str]:
    """Return what a run's finding says of the total sleep time."""
    if run.sleep is None or not (row := run.sleep.differences.loc[_MAIN[0]])["nights"]:
        return []
    lost = run.sleep.differences["bias"][["unscored_min", "unscored_at_ends_min"]].sum()
    sentences = [
        f"In {counted(int(row['nights']), 'recording')}, its total sleep time was off by "
        f"{row['mean_absolute_error']:.1f} min on average, of {row['scored']:.1f} min scored."
    ]
    if lost >= 1:
        sentences.append(f"It gave no stage to {lost:.1f} min of each, on average.")
    return sentences


def _hypnograms(run: RunResult, sleep: SleepResults, caveat: str) -> Section:
    ranked = sorted(sleep.nights, key=lambda each: -np.nan_to_num(each.night.agreement["kappa"]))
    channels = run.predictor.pipeline.channels
    pictures = [
        night_picture(
            each.night,
            each.recording,
            channels,
            each.span,
            caveat,
            f"{shorten(_name(each), 48)}: kappa {score(each.night.agreement['kappa'])}",
        ).about(number)
        for number, each in enumerate((ranked[i] for i in evenly(len(ranked), _MAX_DRAWN)), 1)
    ]
    text = "Each predicted hypnogram lies above the scorer's."
    if len(ranked) > _MAX_DRAWN:
        text += f" Of {len(ranked):,} recordings, these have the best, middle and worst kappa."
    text += (
        " Grey time has no stage. As in predict, that includes unfamiliar signal, which the "
        "scores above count like any other."
    )
    if run.scored.further_repeats:
        text += " The nights are those of the first repeat."
    return Section("What does each night look like?", text, pictures)


def _agreement(sleep: SleepResults, caveat: str) -> Section:
    rows = []
    for key, row in sleep.differences[sleep.differences["nights"] > 0].iterrows():
        limits = UNDEFINED
        if row["nights"] >= _MIN_NIGHTS_FOR_LIMITS:
            limits = unbroken(f"{row['low']:z.1f} to {row['high']:z.1f}")
        means = (f"{row['scored']:z.1f}", f"{row['predicted']:z.1f}", f"{row['bias']:+z.1f}")
        rows.append([heading(str(key)), f"{row['nights']:,.0f}", *means, limits])
    text = (
        "Means over the nights for which both are defined. The limits of agreement lie 1.96 SD to "
        f"either side of the mean difference. {DEFINITIONS}"
    )
    header = [caveat or "Statistic", "Nights", "Scored", "Predicted", "Difference", "Limits"]
    keys = [key for key in _MAIN[:_PLOTTED] if sleep.differences["nights"][key] > 1]
    pictures = [_sleep_statistics(sleep, keys, caveat)] if keys else []
    title = "Do the sleep statistics agree with the scorer's?"
    return Section(title, text, pictures, header, rows)


def _each_night(sleep: SleepResults, caveat: str) -> Section:
    shares = [key for key in sleep.predicted if key.endswith("_percent") and key not in _MAIN]
    keys = [key for key in (*_MAIN, *shares, "unscored_min") if key in sleep.predicted]

    def cell(key: str, number: int) -> str:
        both = (written(key, table[key][number]) for table in (sleep.predicted, sleep.scored))
        return unbroken(" / ".join(both))

    rows = [
        [
            _name(each),
            score(each.night.agreement["kappa"]),
            *(cell(key, number) for key in keys),
        ]
        for number, each in enumerate(sleep.nights)
    ]
    text = f"Each cell is predicted / scored. {SLEEP} has every statistic."
    header = [caveat or "Night", "Kappa", *map(heading, keys)]
    return Section("The statistics of each night", text, header=header, rows=rows, folded=True)


def _name(night: HeldOutNight) -> str:
    file = PurePath(night.path).name
    return file if night.subject in file else f"{night.subject}, {file}"


@as_picture("Each night's predicted sleep statistics against the scored", "sleep_agreement")
def _sleep_statistics(sleep: SleepResults, keys: list[str], caveat: str) -> Figure:
    fig = figure(2.6, caveat, laid_out=False)
    fig.subplots_adjust(0.07, 0.18, 0.98, 0.82 if caveat else 0.88, wspace=0.3)
    names = [_name(night) for night in sleep.nights]
    for axes, key in zip(fig.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
        scored, predicted = sleep.scored[key], sleep.predicted[key]
        tabulate(axes, {"Night": names, "Scored": scored, "Predicted": predicted})
        ends = [np.nanmin([scored, predicted]), np.nanmax([scored, predicted])]
        axes.plot(ends, ends, ":", color=CHANCE)
        axes.plot(scored, predicted, "o", color=MODEL, alpha=0.7)
        axes.set_title(heading(key), size=9)
        axes.set_xlabel("Scored")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(3))
    fig.axes[0].set_ylabel("Predicted")
    return fig
