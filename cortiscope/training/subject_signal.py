"""Which signal of each subject is read for the tests between groups. No model changes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.channels import ChannelIndex
from cortiscope.io.recording import Event
from cortiscope.io.wording import listed
from cortiscope.studies.cache import Cache
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.data import Data
from cortiscope.studies.grid import RowWindows
from cortiscope.studies.planning import plan_baseline
from cortiscope.studies.reconstruction import assumed_repair
from cortiscope.studies.repairs import estimated_inputs
from cortiscope.studies.study import STATE, Study
from decoders.chain import Chain
from decoders.extractors import BandPowers
from decoders.heads.tuning import UntunedHead
from decoders.preprocessing import FLAT_SHARE, Pipeline, Sampling
from decoders.steps import usual_limit
from decoders.windows import SlidingWindows
from features.arrays import Array, evenly
from features.errors import InputError, silenced_warnings
from features.oscillations.descriptors import (
    Bands,
    bands_within,
)

_WINDOW_SECONDS = (10.0, 6.0, 4.0, 2.0)
_MIN_KEPT_SHARE = 0.5
"""Of each state's usable signal, for a length of window to be chosen."""
_SETTLING_SECONDS = 1.0
_WINDOWS_IN_A_STRETCH = 2
_CHANNEL_SECONDS = 150_000
"""What the subjects share out for each state: 2 minutes each for 60 with 19 channels."""
_SHARE_READ = 0.25
"""Of the median subject's signal in a state, if that is more."""
_SECONDS_READ = (40, 3600)


class SignalReading(NamedTuple):
    """How the signal is read for the measures."""

    pipeline: Pipeline
    bands: dict[str, list[float]]
    pairs: dict[str, tuple[int, int]]
    by_channel: bool
    default_bands: bool


@dataclass
class _WideBand(BandPowers):
    """Asks for the rate and band of the measures."""

    highest: float | None = None

    def sampling(self, native: float, scalp: bool) -> Sampling:
        limit = min(max(usual_limit(scalp), self.highest or 0), FLAT_SHARE * native)
        rate = float(2 ** np.ceil(np.log2(min(native, 5 * limit))))
        return Sampling(rate, limit, may_narrow=self.highest is None)


def plan_reading(
    study: Study,
    data: Data,
    cohort: Cohort,
    pipeline: Pipeline,
    bands: Bands | None,
    coherence: Any,
    by_channel: bool,
    cleans: bool,
) -> SignalReading | None:
    """Return None if the study's filters or windows leave nothing to measure."""
    wanted = bands_within([0, np.inf], bands or {}).values()
    edges = [hz for low, high in wanted for hz in (low, high if high < np.inf else 2 * low) if hz]
    seconds = _window_length(_usable_stretches(cohort, pipeline.window), pipeline.window)
    pipeline = replace(pipeline, window=seconds, hop=seconds)
    if not cleans:
        pipeline = replace(pipeline, auxiliary=[], auxiliary_types=[], reads_auxiliary=False)
    reader = Chain(extractors=[_WideBand(max(edges, default=None))], head=UntunedHead())
    pairs = _pairs(coherence, pipeline.inputs, study.name)
    sampling = plan_baseline(study, data, pipeline, reader)
    low = max(min([1.0, *edges]), pipeline.highpass or 0, 1 / seconds)
    if sampling is None or 2 * low > sampling.max_frequency:
        return None
    within = bands_within([low, sampling.max_frequency], bands or None)
    return SignalReading(pipeline.with_sampling(sampling), within, pairs, by_channel, not bands)


def _pairs(coherence: Any, channels: Sequence[str], study: str) -> dict[str, tuple[int, int]]:
    """Read `[[A,B],[A,C]]`, `[A-B,A-C]`, `[A,B]` or `A-B`. A name may hold hyphens itself."""
    index = ChannelIndex(channels, study)
    entries = [coherence] if isinstance(coherence, str) else coherence or []
    if not isinstance(entries, list):
        entries = [entries]
    if len(entries) == 2 and all(index.find(str(name)) is not None for name in entries):
        entries = [entries]
    pairs = {}
    for entry in entries:
        text = str(entry)
        readings = [(text[:k], text[k + 1 :]) for k, letter in enumerate(text) if letter in "-–"]
        found = [
            [index.find(str(name).strip()) for name in names]
            for names in ([entry] if isinstance(entry, list) else readings)
        ]
        match [rows for rows in found if None not in rows]:
            case [[int(first), int(second)]] if first != second:
                pairs[f"{channels[first]}-{channels[second]}"] = first, second
            case _:
                raise InputError(
                    f"coherence names {entry}, which is not two of the inputs of {study}. Give "
                    f"pairs as in coherence=[[A,B],[A,C]], from: {listed(channels, 64)}."
                )
    return pairs


def _usable_stretches(cohort: Cohort, window: float) -> pd.DataFrame:
    """Join the examples that meet or overlap. Where there are states, unmarked time is left out."""
    table = cohort.table.sort_values(["row", "event", "onset"])
    if (table[STATE] != "").any():
        table = table[table[STATE] != ""]
    steps = table[["row", "event", "onset"]].diff()
    begins = (steps["row"] != 0) | (steps["event"] != 0) | (steps["onset"] > window + 1e-3)
    stretches = table[begins][["row", "subject", "label", STATE, "onset"]].reset_index(drop=True)
    lasts = table["onset"].groupby(begins.cumsum()).max().to_numpy()
    return stretches.assign(duration=lasts + window - stretches["onset"] + 1e-6)


def _window_length(stretches: pd.DataFrame, window: float) -> float:
    """Return the longest length that every subject has, and that keeps most of each state."""
    for seconds in (length for length in _WINDOW_SECONDS if length > window):
        kept = stretches["duration"] // seconds * seconds
        of_states, of_subjects = (kept.groupby(stretches[key]).sum() for key in (STATE, "subject"))
        whole = stretches.groupby(STATE)["duration"].sum()
        if (of_states >= _MIN_KEPT_SHARE * whole).all() and (of_subjects > 0).all():
            return seconds
    return min(window, _WINDOW_SECONDS[0])


def sample_windows(
    study: Study, cohort: Cohort, pipeline: Pipeline
) -> tuple[SlidingWindows, pd.DataFrame, Array]:
    """Cut windows that are spread evenly over each subject's states, and read nothing else.

    Also mark the (windows, channels) that are not to be measured: all of a subject's state, if the
    channel is repaired in most of it. Other repaired windows are left out.
    """
    seconds = pipeline.window
    keys = ["subject", STATE]
    stretches = _usable_stretches(cohort, cohort.examples.seconds)
    table = stretches.loc[stretches.index.repeat(stretches["duration"] // seconds)]
    table = table.assign(onset=table["onset"] + seconds * table.groupby(level=0).cumcount())
    table = table.reset_index(names="stretch")
    groups = table.groupby(keys).indices.values()
    usual = seconds * np.median([len(index) for index in groups])
    allowance = _CHANNEL_SECONDS / len(pipeline.inputs) / table["subject"].nunique()
    limit = np.clip(max(allowance, _SHARE_READ * usual), *_SECONDS_READ)
    most = round(limit / seconds / _WINDOWS_IN_A_STRETCH)
    kept = []
    for index in groups:
        places = np.arange(len(index)) // _WINDOWS_IN_A_STRETCH
        kept.append(index[np.isin(places, evenly(places[-1] + 1, most))])
    table = table.iloc[np.sort(np.concatenate(kept))]

    begins = (table["stretch"].diff() != 0) | (table.index.diff() != 1)
    firsts = table[begins]
    counts = begins.cumsum().value_counts(sort=False)
    rows = []
    for number, onset, duration in zip(
        firsts["row"], firsts["onset"], counts * seconds, strict=True
    ):
        row = study.rows[number]
        start = max(row.start, onset - _SETTLING_SECONDS)
        stop = min(row.stop, onset + duration + 0.1)
        rows.append(
            replace(row, start=start, stop=stop, events=[Event(onset, duration + 1e-6, "")])
        )
    # Whatever a reader warns of, it has warned of when the study was cut.
    with silenced_warnings():
        cut = RowWindows.cut(rows, pipeline, Cache.open(), assumed_repair(pipeline))
    usable = cut.table[cut.table["usable"]]
    table = firsts.iloc[usable["row"]].assign(onset=usable["onset"].to_numpy())
    estimated = estimated_inputs(cut.windows(usable.index.to_numpy()), pipeline)
    owners = table.groupby(["subject", "label", STATE]).ngroup().to_numpy()
    lost = pd.DataFrame(estimated).groupby(owners).transform("mean").to_numpy() > 0.5
    whole = ~(estimated & ~lost).any(axis=1)
    windows = cut.windows(usable.index.to_numpy()[whole]).caching()
    return windows, table[whole].reset_index(drop=True), lost[whole]
