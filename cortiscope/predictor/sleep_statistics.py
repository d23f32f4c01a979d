"""The sleep statistics of a hypnogram in any form that a user has it."""

import math
from collections.abc import Sequence
from os import PathLike, fspath
from typing import Any

import pandas as pd

from cortiscope.io.event_files.shared import runs_of
from cortiscope.io.hypnograms import ANNOTATIONS, hypnogram_for, hypnogram_of
from cortiscope.io.lights import bound_the_night, in_the_dark, marked_lights
from cortiscope.io.recording import Recording
from cortiscope.predictor.sleep import stage_tally
from features.errors import InputError
from features.sleep import statistics


def sleep_statistics(
    hypnogram: Any,
    recording: Recording | None = None,
    *,
    stage_seconds: float = 30.0,
    start: float | None = None,
    stop: float | None = None,
) -> dict[str, float]:
    """Return the statistics of a night's sleep.

    Unscored epochs, gaps, and faulty or unfamiliar windows are neither wake nor sleep. Where
    windows overlap, each moment counts once, for the window whose middle is nearest.

    The values [equal YASA's](../benchmarks.md#sleep-statistics), apart from three definitions. YASA
    counts the stages' latencies from the start of the hypnogram, and it counts unscored time
    against the efficiency, and at the ends as time in bed.

    Parameters
    ----------
    hypnogram : path, list, pandas.DataFrame or Recording
        A [file of stages](formats.md#hypnograms), a list with a stage for each epoch, the table
        that a sleep predictor's `predict` returns, or a result of `cortiscope.read` with stages as
        annotations.
    recording
        The recording that is scored: to align a file of stages, check its length, and find the
        marks of lights off and on.
    stage_seconds
        How long each stage of a list lasts.
    start, stop
        Lights off and on, in seconds. By default [as marked](methods.md#lights-off-and-on), or
        else the first and the last stage.

    Returns
    -------
    dict
        The keys below, which end in their unit. What did not happen, such as the latency of a stage
        that never came, is NaN.

    Notes
    -----
    - `time_in_bed_min`: From the first staged moment to the last, between lights off and on.
    - `total_sleep_time_min`: All time in a stage of sleep.
    - `sleep_period_min`: From the first sleep to the last.
    - `sleep_efficiency_percent`: Total sleep time, over the time that has a stage.
    - `sleep_onset_latency_min`: From the start of the time in bed to the first sleep of any stage.
    - `wake_after_sleep_onset_min`, `awakenings`: The wake within the sleep period, and its bouts.
    - `final_wake_min`: The wake after it. The AASM counts this in wake after sleep onset too.
    - `N2_min`, `N2_percent`, `N2_latency_min`: For each stage: its time, its share of sleep, and
      its latency **from sleep onset**, as the AASM has it for REM.
    - `unscored_min`, `unscored_at_ends_min`: Time with no stage: within the time in bed, and before
      or after it.

    References
    ----------
    Berry RB, Brooks R, Gamaldo C, et al. (2017). AASM scoring manual updates for 2017 (version
    2.4). Journal of Clinical Sleep Medicine 13:665-666.

    Examples
    --------
    >>> import cortiscope
    >>> night = cortiscope.sleep_statistics(["W", "N1", "N2", "N2", "REM"])
    >>> night["total_sleep_time_min"], night["sleep_efficiency_percent"], night["REM_latency_min"]
    (2.0, 80.0, 1.5)
    """
    stages: Sequence[str] = ()
    if not 0 < stage_seconds < math.inf:
        raise InputError(f"stage_seconds must be above 0, and is {stage_seconds:g}.")
    if isinstance(hypnogram, Recording):
        hypnogram, recording = ANNOTATIONS, hypnogram
    if isinstance(hypnogram, str | PathLike):
        night = hypnogram_for(fspath(hypnogram), recording, stage_seconds)
    elif isinstance(hypnogram, pd.DataFrame):
        tally = stage_tally([name[2:] for name in map(str, hypnogram) if name.startswith("p_")])
        whole = {"onset", "duration", "prediction", "quality"} <= set(hypnogram)
        if not (tally and whole and hypnogram["onset"].is_unique):
            raise InputError("The table must hold a sleep predictor's windows of one recording.")
        tally.add(hypnogram)
        predicted = tally.night()
        night, stages = predicted.predicted, predicted.stages
    else:
        night = hypnogram_of(runs_of([*map(str, hypnogram)], stage_seconds), "The list")
    lights = night.lights or marked_lights(recording.annotations if recording else ())
    marked = in_the_dark(night, lights) if lights and bound_the_night(lights, night) else night
    first = marked.edges[0] if start is None else start
    last = marked.edges[-1] if stop is None else stop
    if not first < last:
        raise InputError(f"start must come before stop, but they are {first:g} and {last:g} s.")
    return statistics.sleep_statistics(night.between(first, last), stages)
