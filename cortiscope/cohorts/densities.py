"""A detector's events by person, channel and stage.

Every value is a total over a weight, such as events over minutes. Both add up over recordings,
channels and stages, so each of those counts by what it holds.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cortiscope.cohorts.groups import Measure
from cortiscope.cohorts.study_results import RowResult
from cortiscope.detection.epilepsy_findings import EpilepsyFindings
from cortiscope.detection.results import Detection
from cortiscope.detection.stages import ALL, NO_STAGE
from cortiscope.io.channels import is_scalp_montage, modern_name
from cortiscope.io.wording import joined
from features.epilepsy.kinds import kinds_of
from features.errors import warn
from features.sleep.hypnogram import in_order

DENSITY = "density"
_PLACE = ["channel", "stage"]
_PERSON = ["subject", "group"]
_COMPARED = {"frequency": "Hz", "amplitude": "", "duration": "s"}
_MAX_CHANNELS_COMPARED = 32


def event_totals(detection: Detection) -> dict[str, Any]:
    """Return one recording's `channel, stage, quantity, total, weight` by column, for JSON."""
    searched = detection.densities.set_index(_PLACE)
    details = detection.details
    kinds = []
    if isinstance(details, EpilepsyFindings) and len(details.by_kind) > 1:
        kinds = [*details.by_kind]
    sums = counts = pd.DataFrame(index=searched.index)
    for events in detection.tables():
        values = pd.DataFrame(dict(_values(events, detection, kinds)), events.index, dtype=float)
        places = values.groupby([events["channel"], events.get("stage", np.full(len(events), ALL))])
        sums, counts = (
            so_far.add(part.rename_axis(_PLACE).reindex(searched.index), fill_value=0).fillna(0)
            for so_far, part in ((sums, places.sum()), (counts, places.count()))
        )
    minutes = searched["minutes"]
    parts = {DENSITY: (searched["events"], minutes)} | {
        name: (sums[name], minutes if name.startswith(DENSITY) else counts[name]) for name in values
    }
    totals = pd.concat(
        pd.DataFrame({"quantity": name, "total": total, "weight": weight})
        for name, (total, weight) in parts.items()
    )
    return dict(totals.reset_index().to_dict("list"))


def _values(
    events: pd.DataFrame, detection: Detection, kinds: Sequence[str]
) -> Iterator[tuple[str, Any]]:
    """Yield what each event adds to each total. A phase adds its sine and its cosine."""
    phases = detection.settings.pooled_phases(events)
    counted = detection.counted(events)
    for name in dict.fromkeys([*_COMPARED, *detection.measures]):
        if name in events and name not in phases:
            yield name, events[name].astype(float).where(counted)
    for name in phases:
        radians = np.radians(phases[name].astype(float).where(counted))
        yield f"cos {name}", np.cos(radians)
        yield f"sin {name}", np.sin(radians)
    for kind in kinds:
        yield f"{DENSITY}_{kind.replace(' ', '_')}", kinds_of(events) == kind


def study_totals(results: Sequence[RowResult]) -> pd.DataFrame:
    """Join the recordings' totals. A channel takes the first of its spellings in the study."""
    totals = pd.concat(
        pd.DataFrame(result.totals["events"]).assign(
            subject=result.row.subject, group=result.row.group, recording=number
        )
        for number, result in enumerate(results)
    ).reset_index(drop=True)
    names: dict[str, str] = {}
    for _, channels in totals.groupby("recording")["channel"].unique().items():
        keys = [modern_name(name) for name in channels]
        for name, key in zip(channels, keys, strict=True):
            # Two channels of one recording are never the same.
            names[name] = key if keys.count(key) == 1 else name
    spellings = {key: name for name, key in reversed(names.items())}
    totals["channel"] = totals["channel"].map(lambda name: spellings[names[name]])
    return totals.astype({"total": float, "weight": float})


def people_table(totals: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each person, channel and stage that was searched, even with no event."""
    keys = [*_PERSON, *_PLACE]
    densities = totals[totals["quantity"] == DENSITY].groupby(keys, sort=False)
    table = pd.DataFrame(
        {
            "recordings": densities["recording"].nunique(),
            "count": densities["total"].sum().astype(int),
            "minutes": densities["weight"].sum(),
        }
    )
    means = _means(totals, keys, ["quantity"]).reindex(table.index)
    for name in dict.fromkeys([DENSITY, *totals["quantity"]]):
        if name.startswith("cos "):
            cosine, sine = means[name], means[name.replace("cos", "sin", 1)]
            degrees = np.degrees(np.arctan2(sine, cosine))
            table[name[4:]] = degrees % 360
            phased = totals[totals["quantity"] == name].groupby(keys)["weight"].sum()
            count = phased.reindex(table.index, fill_value=0).astype(int)
            table[f"{name[4:]}_locking"] = np.hypot(sine, cosine).where(count > 1)
            table[f"{name[4:]}_count"] = count
        elif not name.startswith("sin "):
            table[name] = means.get(name)
    return table.reset_index()


def _means(totals: pd.DataFrame, rows: list[str], columns: list[str]) -> pd.DataFrame:
    sums = totals.groupby([*rows, *columns], sort=False)[["total", "weight"]].sum()
    return (sums["total"] / sums["weight"].where(sums["weight"] > 0)).unstack(columns)


def compared_values(
    totals: pd.DataFrame, noun: str, unit: str, restricted: bool
) -> tuple[pd.DataFrame, list[Measure]]:
    """Return each person's measures: in all, by stage, and on the scalp by channel.

    `unit` is that of the amplitudes. If the search was `restricted` to some stages, a recording
    with no hypnogram is not comparable.
    """
    totals = totals[totals["quantity"].str.startswith(DENSITY) | totals["quantity"].isin(_COMPARED)]
    unstaged = totals["stage"] == ALL
    if restricted and unstaged.any():
        names = joined(totals["subject"][unstaged].unique(), most=8)
        warn(
            f"Recordings of {names} have no hypnogram, so all their time was searched. They are in "
            "the table, and are not compared with those of which some stages were."
        )
        totals = totals[~unstaged]
    channels = [*totals["channel"].unique()]
    on_scalp = len(channels) > 1 and is_scalp_montage(channels)
    if on_scalp and totals["group"].nunique() > 1:
        totals = _on_shared_channels(totals)
        channels = [*totals["channel"].unique()]
    stages = in_order(set(totals["stage"]) - {ALL, NO_STAGE})
    parts = [totals.assign(stage="", channel="")]
    if totals["stage"].nunique() > 1:
        parts += [totals[totals["stage"] == stage].assign(channel="") for stage in stages]
    elif stages:
        parts = [totals.assign(channel="")]
    if on_scalp and 1 < len(channels) <= _MAX_CHANNELS_COMPARED:
        parts.append(totals[totals["quantity"] == DENSITY].assign(stage=""))
    stacked = pd.concat(parts)
    columns = ["quantity", "stage", "channel"]
    order = [*stacked[columns].drop_duplicates().itertuples(index=False, name=None)]
    people = pd.MultiIndex.from_frame(totals[_PERSON].drop_duplicates())
    values = _means(stacked, _PERSON, columns).reindex(people)[order]
    return values, [Measure(*_named(name, noun, unit), *place) for name, *place in order]


def _on_shared_channels(totals: pd.DataFrame) -> pd.DataFrame:
    """Keep the channels that most people of every group have. Others would bias its mean."""
    present = totals[[*_PERSON, "channel"]].drop_duplicates()
    people = present.groupby("group")["subject"].nunique()
    shares = pd.crosstab(present["group"], present["channel"]).div(people, axis=0)
    kept = totals[totals["channel"].map(shares.min()) > 0.5]
    remedy = "If some channels stand for each other, say so with --rename OLD=NEW."
    if kept.empty:
        warn(
            "The groups have no channel in common, so each person counts with theirs, "
            f"and a difference may come from the place on the scalp. {remedy}",
            gravity="grave",
        )
        return totals
    if lacking := sorted({*totals["subject"]} - {*kept["subject"]}):
        warn(
            f"The groups are compared on {joined(kept['channel'].unique(), most=6)}, which "
            f"leaves out {joined(lacking, most=8)}. They are still in the table. {remedy}",
            gravity="grave",
        )
    return kept


def _named(quantity: str, noun: str, unit: str) -> tuple[str, str]:
    """Return a quantity's name in words, and its unit."""
    if quantity.startswith(DENSITY):
        kind = quantity.removeprefix(DENSITY).replace("_", " ").strip()
        return f"{kind or noun} density", "a minute"
    return f"{noun} {quantity}", _COMPARED[quantity] or unit
