"""The events that the ripple detector has classified: which count, and what each rode on."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from features.arrays import Array
from features.epilepsy.artefacts import Hum
from features.epilepsy.coupling import WAVES, SlowWaves
from features.epilepsy.discharges import discharges_near
from features.epilepsy.topography import Classification, HfoBand
from features.mains import near_mains

_STEADY_HUM_SECONDS = 0.15
_NEIGHBOURS_COMPARED = 6


class HfoEvent(NamedTuple):
    measures: dict[str, Any]
    classification: Classification
    band: HfoBand


def overlap(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    return bool(
        first.get("channel") == second.get("channel")
        and first["onset"] < second["onset"] + second["duration"]
        and second["onset"] < first["onset"] + first["duration"]
    )


def is_hum(event: Mapping[str, Any], hums: Sequence[Hum]) -> bool:
    """What is left where hum swells or stops is smaller than the hum itself."""
    frequency = event["frequency"]
    near = [hum.at(event["peak_time"]) for hum in hums if abs(hum.frequency / frequency - 1) < 0.25]
    steady = event["duration"] > _STEADY_HUM_SECONDS and near_mains(frequency, 0.02 * frequency)
    return bool(steady) or event["amplitude"] < max(near, default=0)


def without_duplicates(events: list[HfoEvent]) -> Iterator[HfoEvent]:
    """One event may be met by two candidates, or from both bands. A true one prevails."""
    events = sorted(events, key=lambda event: event.measures["onset"])
    for index, event in enumerate(events):
        near = range(
            max(index - _NEIGHBOURS_COMPARED, 0), min(index + _NEIGHBOURS_COMPARED + 1, len(events))
        )
        if not any(_yields_to(event, events[neighbour], neighbour < index) for neighbour in near):
            yield event


def _yields_to(event: HfoEvent, rival: HfoEvent, wins_ties: bool) -> bool:
    measures = event.measures
    rival_measures = rival.measures
    if not overlap(measures, rival_measures):
        return False
    if event.classification.true != rival.classification.true:
        return rival.classification.true and (
            event.band is rival.band or measures["frequency"] > rival_measures["frequency"] / 1.5
        )
    alike = (
        not event.classification.true
        or abs(np.log(measures["frequency"] / rival_measures["frequency"])) < 0.2
    )
    return alike and (measures["amplitude"], False) < (rival_measures["amplitude"], wins_ties)


def coincident_activity(
    trace: Array, sfreq: float, events: Sequence[HfoEvent], valid: Array | None
) -> Iterator[dict[str, Any]]:
    """Yield what each event rode on. A spike rings in all but the slowest band."""
    if not events:
        return
    centres = np.array([round(event.measures["peak_time"] * sfreq) for event in events])
    waves = SlowWaves(trace, sfreq, valid)
    for event, spike in zip(events, discharges_near(trace, sfreq, centres, valid), strict=True):
        tf_map = event.classification.tf_map
        context = {}
        under = ["spike"] if spike else []
        if event.classification.true and tf_map.group:
            during = tf_map.group.inside.any(axis=0)
            times = tf_map.centres[during] / sfreq
            amplitudes = tf_map.amplitude[tf_map.group.row, during]
            for wave in list(WAVES)[: 1 if spike else None]:
                if (phasor := waves.phasor(wave, times, amplitudes)) is not None:
                    under.append(wave)
                    context[f"{wave}_phase"] = float(np.degrees(np.angle(phasor)) % 360)
                    context[f"{wave}_strength"] = abs(phasor)
        yield context | {"rode_on": "+".join(under) or "background"}
