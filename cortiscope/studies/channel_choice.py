"""Which channels a study keeps, when some of its recordings lack some."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cortiscope.io.channels import (
    MICROVOLT,
    ChannelIndex,
    display_name,
    is_scalp_montage,
    is_scalp_pair,
    modern_name,
)
from cortiscope.io.recording import Recording, combine
from cortiscope.io.wording import listed
from cortiscope.studies.montage import silent_electrodes
from cortiscope.studies.study import Row, Study
from features import quality
from features.arrays import Array
from features.errors import InputError, warn

ABSENT, DEAD = "absent or marked bad in", "dead throughout"

Lacking = dict[Recording, dict[str, str]]
"""For each recording, the channels that it lacks, each with `ABSENT` or `DEAD`."""

_MAX_LACKING_SHARE = 1 / 4
_FEWEST_TO_SPARE_ONE = 3
"""With so many subjects, a channel is kept if just one of them lacks it."""


def brain_channels(study: Study) -> tuple[list[str], Lacking]:
    """Return the brain channels of all the recordings together, and where each is absent."""
    targets = {channel.name for row in study.rows for channel in row.target_channels}
    names_in = {}
    for recording in study.recordings:
        brain = [recording.channels[pick].name for pick in recording.brain_channels()]
        names_in[recording] = [name for name in brain if name not in targets]
    indices = {file: ChannelIndex(names, file.name) for file, names in names_in.items()}

    # The order and the spelling are those of the first recording that has the usual channels.
    layouts = Counter(frozenset(map(modern_name, names)) for names in names_in.values())
    union: list[str] = []
    for file, names in sorted(
        names_in.items(), key=lambda pair: -layouts[frozenset(map(modern_name, pair[1]))]
    ):
        known = {indices[file].find(name) for name in union}
        union += [name for row, name in enumerate(names) if row not in known]

    channels = (channel for recording in study.recordings for channel in recording.channels)
    untyped = dict.fromkeys(channel.name for channel in channels if channel.type == "unknown")
    if unknown := [name for name in untyped if name not in targets]:
        warn(
            f"{listed(unknown, 8)}: left out, since the names are not scalp positions like the "
            "others'. To use any of them, list all the inputs in data.channels."
        )
    tidy = [display_name(name) for name in union]
    tidy = tidy if len(set(tidy)) == len(tidy) else union
    return tidy, {
        file: {new: ABSENT for new, old in zip(tidy, union, strict=True) if index.find(old) is None}
        for file, index in indices.items()
    }


def absent_channels(study: Study, channels: Sequence[str]) -> Lacking:
    """Say where the channels and pairs that a user has named are absent or marked bad."""
    lacking = {}
    for recording in study.recordings:
        derived = recording.derived(channels, missing_ok=True).channels
        pairs = zip(channels, derived, strict=True)
        lacking[recording] = {name: ABSENT for name, channel in pairs if channel.bad}
    return lacking


def too_often_lacking(study: Study, lacking: Lacking) -> set[str]:
    """Return the channels that over a quarter of a class's subjects lack, unless just one does.

    A model can tell an estimate from a recorded signal, and so could learn the class from it. With
    fewer than three subjects, recordings are counted.
    """
    by_subject = len(study.subjects) >= _FEWEST_TO_SPARE_ONE
    members: dict[str, set[object]] = defaultdict(set)
    without: dict[str, dict[str, set[object]]] = defaultdict(lambda: defaultdict(set))
    for row in study.rows:
        member = row.subject if by_subject else row.recording
        for label in {event.label for event in row.events} or {""}:
            members[label].add(member)
            for name in lacking[row.recording]:
                without[name][label].add(member)
    may_spare_one = len(set().union(*members.values())) >= _FEWEST_TO_SPARE_ONE

    def is_rare(by_label: Mapping[str, set[object]]) -> bool:
        shares = [len(some) / len(members[label]) for label, some in by_label.items()]
        just_one = may_spare_one and len(set().union(*by_label.values())) == 1
        return max(shares) <= _MAX_LACKING_SHARE or (just_one and max(shares) < 1)

    return {name for name, by_label in without.items() if not is_rare(by_label)}


def kept_channels(
    study: Study,
    channels: Sequence[str],
    absent: Lacking,
    window: float,
    can_repair: Callable[[Sequence[str], Recording], bool],
    named: bool,
) -> list[str]:
    """Drop the channels that are often lacking, or cannot be repaired where they are.

    `can_repair` tells whether a recording gives these inputs, without the channels that it marks
    bad. A recording in which most are dead costs no channel; its own windows go, as flat.
    Channels that the user has `named` are dropped only for being dead, so that their absence is
    refused later.
    """
    often_absent = set() if named else too_often_lacking(study, absent)
    usual = [name for name in channels if name not in often_absent]
    dead = {
        file: _dead_channels(rows, [name for name in usual if name not in absent[file]], window)
        for file, rows in study.rows_by_recording.items()
    }
    dead = {file: names for file, names in dead.items() if len(names) <= len(usual) / 2} or dead
    lacking = {file: absent[file] | dict.fromkeys(dead.get(file, ()), DEAD) for file in absent}
    common = too_often_lacking(study, lacking)
    droppable = set().union(*dead.values()) if named else set(channels)
    kept = [name for name in channels if name not in common & droppable]
    while beyond_repair := {
        name
        for file, names in lacking.items()
        if (lost := names.keys() & droppable & {*kept})
        and not can_repair(kept, _marked(file, dead.get(file, ())))
        for name in lost
    }:
        kept = [name for name in kept if name not in beyond_repair]
    if not kept and all(any(name in names for names in absent.values()) for name in channels):
        first = study.recordings[0]
        raise InputError(
            f"No brain channel of {first.name} "
            f"({listed((name for name in channels if name not in absent[first]), 8)}) is in all "
            f"the other recordings. Match the names with data.rename={{OLD:NEW}}."
        )
    _warn_of_dropped([name for name in channels if name not in kept], kept, lacking, common)
    return kept


def _warn_of_dropped(
    dropped: Sequence[str], kept: Sequence[str], lacking: Lacking, common: Collection[str]
) -> None:
    electrodes = set(map(modern_name, kept))
    for name in dropped:
        if is_scalp_pair(name) and electrodes >= set(modern_name(name).split("-")):
            continue  # It is read all the same, to estimate its electrodes.
        where = defaultdict(list)
        for file, names in lacking.items():
            if name in names:
                where[names[name]].append(file.name)
        places = ", and ".join(f"{how} {listed(files, 3)}" for how, files in where.items())
        reason = (
            "That is too much of the study, or of one class, to be replaced by estimates."
            if name in common
            else "The other channels there are too few to estimate it."
        )
        fate = "dropped" if DEAD in where else "left out"
        warn(f"Channel {name} is {fate}, as it is {places}. {reason}")


def _marked(recording: Recording, names: Sequence[str]) -> Recording:
    """Mark as bad the channels that go into these inputs."""
    picks = recording.derivation(names).picks
    channels = (
        replace(channel, bad=True) if pick in picks else channel
        for pick, channel in enumerate(recording.channels)
    )
    return replace(recording, channels=tuple(channels))


def _dead_channels(rows: Sequence[Row], channels: Sequence[str], window: float) -> list[str]:
    """Return the channels with no valid window. Reading stops once each has shown one."""
    if not channels:
        return []
    picks, matrix = rows[0].recording.derivation(channels)
    recording = rows[0].recording.pick(picks)
    units = [channel.unit for channel in recording.channels]
    on_scalp = set(units) == {MICROVOLT} and is_scalp_montage(channels)
    size = max(round(window * recording.sfreq), 2)

    def faulty(samples: Array, units: Sequence[str]) -> Array:
        return quality.channel_faults(samples, recording.sfreq, units) != quality.VALID

    dead = np.ones(len(channels), dtype=bool)
    parts = (part for row in rows for part in recording.between(row.start, row.stop))
    starts = (start for part in parts for start in range(part.first, part.stop - size + 1, size))
    for first in starts:
        samples = recording.samples(first, first + size)
        electrodes = faulty(samples, units)
        if on_scalp:
            with np.errstate(invalid="ignore"):
                electrodes[silent_electrodes(np.ptp(samples, axis=1))] = True
        # With their names for units, the inputs are each judged alone.
        dead &= (matrix != 0) @ electrodes | faulty(combine(matrix, samples), channels)
        if not dead.any():
            break
    return [name for name, is_dead in zip(channels, dead, strict=True) if is_dead]
