"""The peak method's second half: neighbouring waves of like period make a train, until a gap.

Each level has one open train. Two levels often see the same rhythm; the train that ends first then
hands what it has to the other, so that they give one event.
"""

from typing import Any, NamedTuple

import numpy as np

from features.arrays import Array
from features.compiled import compiled
from features.oscillations.waves import HEIGHT, KNOWN, LEVEL, PERIOD, POWER, SKEW, TIME, TREND, Z

# An event's fields. Those from `WAVES` on are sums: over its waves, or the steps between them.
ONSET, OFFSET, SHORTEST, LONGEST = range(4)
WAVES, STEPS, SPACINGS, PERIODS, SKEWS, HEIGHTS, ZS, POWERS, FIELDS = range(4, 13)
# What else an open train keeps, and then what a level remembers between trains.
_LAST, _PERIOD, _BEAT, _EXCESS, _DEADLINE, _SEEN, _USUAL, _ENDED, _ENDED_BEAT = range(12, 21)

# In a level's own samples: the periods that it reports, and how long it waits for the next wave.
_SHORTEST_BEAT, _LONGEST_BEAT, _PATIENCE = 6, 22, 60
_USUAL_WAVES, _MOST_USUAL = 200, 1.5
_UNLIKE_HEIGHT, _LIKE_BEAT = 2.5, 1.3
_NO_LIMIT = 1e300


class Rules(NamedTuple):
    tolerance: float
    regularity: float
    min_cycles: float
    excess: float


def fresh_state(levels: int) -> Array:
    """Return for each level its own train, and what other levels have handed to it."""
    state = np.zeros((2, levels, _ENDED_BEAT + 1))
    state[0, :, _DEADLINE] = np.inf
    return state


@compiled(fastmath={"nnan", "nsz"})
def group(waves: Array, order: Array, now: float, rules: Rules, state: Array) -> Array:
    """Add the waves to the open trains, and return the events that are over at sample `now`."""
    trains, handed = state[0], state[1]
    events = np.empty((len(waves) // 2 + 2 * len(trains), FIELDS))
    count, soonest = np.int64(0), -np.inf  # A plain 0 would have its callees compiled twice.
    for index in order:
        i = np.uint64(index)  # An unsigned index needs no test for being negative.
        if soonest < waves[i, KNOWN]:  # That deadline has usually been put off since.
            soonest = np.inf
            for other in range(len(trains)):
                soonest = min(soonest, trains[other, _DEADLINE])
            if soonest < waves[i, KNOWN]:
                count = _expire(waves[i, KNOWN], rules, trains, handed, events, count)
        level = max(int(waves[i, LEVEL]), 0)
        time, period, z = waves[i, TIME], waves[i, PERIOD], waves[i, Z]
        seen, usual = min(trains[level, _SEEN] + 1, _USUAL_WAVES), trains[level, _USUAL]
        # After the first few waves, a burst counts for little.
        usual += (min(z, 1.3 * usual + (seen <= 8) * _NO_LIMIT) - usual) / seen
        trains[level, _SEEN], trains[level, _USUAL] = seen, usual

        members, own, beat = trains[level, WAVES], trains[level, _PERIOD], trains[level, _BEAT]
        height, heights = waves[i, HEIGHT] * members, trains[level, HEIGHTS]
        step = time - trains[level, _LAST]
        # In noise, the processor cannot foresee these tests, so each set of them is made one.
        if min(heights - height * _UNLIKE_HEIGHT, members - 1) > 0:
            continue  # It is nested, or the train has died away.
        misfit = max(
            abs(period - own) - rules.tolerance * max(period, own),
            step - (period + own),  # The gap between the two is no longer than a period.
            min(abs(step - beat) - rules.regularity * beat, members - 1),
            height - _UNLIKE_HEIGHT * heights,
            heights - height * _UNLIKE_HEIGHT,
            1 - members,
        )
        if misfit <= 0:
            trains[level, STEPS] += 1
            trains[level, SPACINGS] += step
            trains[level, _BEAT] += (step - beat) / min(members, 3)
            trains[level, SHORTEST] = min(trains[level, SHORTEST], step)
            trains[level, LONGEST] = max(trains[level, LONGEST], step)
        else:
            if _worth_settling(level, rules, trains, handed):
                count = _settle(level, rules, trains, handed, events, count)
            for field in range(_DEADLINE):
                trains[level, field] = 0
            trains[level, ONSET], trains[level, SHORTEST] = time, np.inf
        trains[level, WAVES] += 1
        trains[level, PERIODS] += period
        trains[level, SKEWS] += waves[i, SKEW]
        trains[level, HEIGHTS] += waves[i, HEIGHT]
        trains[level, ZS] += z
        trains[level, POWERS] += waves[i, POWER]
        trains[level, _LAST], trains[level, _PERIOD] = time, period
        trains[level, _DEADLINE] = time + _PATIENCE * (1 << max(level - 1, 0))
        soonest = min(soonest, trains[level, _DEADLINE])

        # A lasting rhythm would be its own yardstick, so the trend through the levels two octaves
        # away stands in where that is lower.
        if 2 <= level < len(trains) - 2 and trains[level - 2, _SEEN] and trains[level + 2, _SEEN]:
            usual = min(usual, np.sqrt(trains[level - 2, _USUAL] * trains[level + 2, _USUAL]))
        trains[level, _EXCESS] += z / min(usual, _MOST_USUAL) - 1
    return events[: _expire(now, rules, trains, handed, events, count)]


@compiled()
def _expire(
    now: float, rules: Rules, trains: Array, handed: Array, events: Array, count: Any
) -> Any:
    """End the trains that have waited too long. Return the count of events."""
    while True:
        level: Any = np.int64(0)
        for other in range(len(trains)):
            level = other if trains[other, _DEADLINE] < trains[level, _DEADLINE] else level
        if trains[level, _DEADLINE] >= now:
            return count
        if _worth_settling(level, rules, trains, handed):
            count = _settle(level, rules, trains, handed, events, count)
        for field in range(_DEADLINE):
            trains[level, field] = 0
        trains[level, _DEADLINE] = np.inf


@compiled(forceinline=True)
def _worth_settling(level: int, rules: Rules, trains: Array, handed: Array) -> bool:
    strong = trains[level, _EXCESS] >= rules.excess
    return (strong & (trains[level, WAVES] >= rules.min_cycles)) | (handed[level, WAVES] > 0)


@compiled()
def _settle(
    level: int, rules: Rules, trains: Array, handed: Array, events: Array, count: Any
) -> Any:
    """Hand a train that has ended to another level, or add it to the events. Return their count."""
    event = events[count]
    event[WAVES] = 0
    _absorb(event, trains[level])
    beat, stride = event[SPACINGS] / event[STEPS], 1 << max(level - 1, 0)
    if not (handed[level, WAVES] or _suits(level, beat)):
        return count
    event[ONSET], event[OFFSET] = event[ONSET] - beat / 2, trains[level, _LAST] + beat / 2
    gain = _gain(level, beat)
    event[HEIGHTS] /= gain
    event[ZS] /= gain
    event[POWERS] /= gain**2
    shape = max(_gain(level, max(beat / 2, 2.0 * stride)) / gain, 0.35)  # Asymmetry is harmonics.
    event[SKEWS] /= shape
    event[PERIODS] += (event[PERIODS] - event[WAVES] * beat) * (1 / shape - 1)
    _absorb(event, handed[level])
    handed[level, WAVES] = 0
    beat = event[SPACINGS] / event[STEPS]
    for other in range(level + 1, len(trains)):
        if _overtone(event, beat, trains[other], other):
            return count
    for other in range(len(trains)):
        overlaps = other != level and trains[other, ONSET] - beat < event[OFFSET]
        if overlaps and _suits(other, beat) and _alike(beat, trains[other, _BEAT]):
            ratio = _height(trains[other], other) * event[WAVES] / event[HEIGHTS]
            if not 1 / _UNLIKE_HEIGHT < ratio < _UNLIKE_HEIGHT:
                continue
            _absorb(handed[other], event)
            return count
    for other in range(len(trains)):  # A coarser level lags, and may repeat what is out already.
        if _alike(beat, trains[other, _ENDED_BEAT]):
            event[ONSET] = max(event[ONSET], trains[other, _ENDED])
    if event[OFFSET] - event[ONSET] < (rules.min_cycles - 0.5) * beat:
        return count
    trains[level, _ENDED], trains[level, _ENDED_BEAT] = event[OFFSET], beat
    return count + 1


@compiled()
def _overtone(event: Array, beat: float, host: Array, level: int) -> bool:
    """Tell whether the peaks only give shape to the cycles of a stronger train that is open."""
    if host[WAVES] < 2 or host[_EXCESS] <= 0 or not 1.6 < host[_BEAT] / beat < 3.4:
        return False
    stronger = _height(host, level) > event[HEIGHTS] / event[WAVES]
    return stronger and host[ONSET] < event[OFFSET] - beat


@compiled()
def _height(train: Array, level: int) -> float:
    return train[HEIGHTS] / train[WAVES] / _gain(level, train[_BEAT])


@compiled()
def _suits(level: int, beat: float) -> bool:
    if not level:
        return beat <= _LONGEST_BEAT / 2
    return _SHORTEST_BEAT <= beat / (1 << (level - 1)) <= _LONGEST_BEAT


def restart(state: Array) -> None:
    """Let the clock begin anew, with no train open, and keep the usual heights."""
    state[0, :, _ENDED_BEAT] = 0


@compiled()
def _alike(a: float, b: float) -> bool:
    return max(a, b) < _LIKE_BEAT * min(a, b)


@compiled()
def _absorb(event: Array, other: Array) -> None:
    if not event[WAVES]:
        for field in range(FIELDS):
            event[field] = other[field]
    elif other[WAVES]:
        for least, most in ((ONSET, OFFSET), (SHORTEST, LONGEST)):
            event[least] = min(event[least], other[least])
            event[most] = max(event[most], other[most])
        for field in range(WAVES, FIELDS):
            event[field] += other[field]


@compiled()
def _gain(level: int, period: float) -> float:
    """Return how much of a sinusoid's amplitude is left after a level's smoothing and levelling."""
    angle, stride = np.pi / period, 1 << max(level - 1, 0)
    smoothing = (np.sin(2**level * angle) / (2**level * np.sin(angle))) ** 4
    trend = np.sin(TREND * stride * angle) / (TREND * np.sin(stride * angle))
    return max(smoothing * (1 - trend), 0.2)
