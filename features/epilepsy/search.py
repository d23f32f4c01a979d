"""Running an epileptic-event detector over a signal of any length, a part at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from operator import itemgetter
from typing import Any, Protocol

import numpy as np
import pandas as pd

from features.arrays import Array
from features.events import LEADING
from features.oscillations import faults

_MOST_VALUES, _SHORTEST_PART = 2**23, 10.0

Read = Callable[[int, int], tuple[Array, Array | None]]
"""From `first` and `stop` to (rows, samples), and any faults known of their blocks."""


class Method(Protocol):
    @property
    def sfreq(self) -> float: ...

    @property
    def part(self) -> float:
        """The seconds over which a background is estimated."""

    @property
    def margin(self) -> float:
        """The seconds of context that a part needs on each side."""

    @property
    def clearance(self) -> float:
        """The seconds that an event must keep from a fault, and from either end of the signal."""

    @property
    def jointly(self) -> bool:
        """Whether it must see all channels together."""

    @property
    def measures(self) -> Mapping[str, type]:
        """Its columns after the leading five."""

    def find(self, x: Array, sound: Array) -> list[dict[str, Any]]:
        """Return each event of (rows, samples), with its row as `channel`.

        `x` is finite, but is to be trusted only where `sound` is true. Each measure whose name
        ends in `time` is in seconds from the first sample, as `onset` is.
        """


def searchable(sound: Array, sfreq: float) -> Array:
    """Return the rows that have half a second of sound signal to take a background from."""
    return np.flatnonzero(sound.sum(axis=1) >= sfreq / 2)


def part_edges(method: Method, rows: int, samples: int) -> list[int]:
    """The parts are of like length, so that none has too little background."""
    block, seconds = faults.block_length(method.sfreq), method.part
    if method.jointly:
        seconds = max(min(seconds, _MOST_VALUES / rows / method.sfreq), _SHORTEST_PART)
    count = max(round(samples / seconds / method.sfreq), 1)
    return [samples * index // count // block * block for index in range(count)] + [samples]


def rows_at_once(method: Method, rows: int) -> int:
    size = (1.5 * method.part + 2 * method.margin) * method.sfreq
    return rows if method.jointly else max(int(_MOST_VALUES / 4 / size), 1)


def in_parts(
    method: Method, read: Read, rows: int, samples: int
) -> Iterator[tuple[list[dict[str, Any]], Array, tuple[float, float]]]:
    """Yield each part's events, the verdicts on its blocks, and its start and end in seconds."""
    sfreq, block = method.sfreq, faults.block_length(method.sfreq)
    margin = -(-round(method.margin * sfreq) // block) * block
    for begin, end in pairwise(part_edges(method, rows, samples)):
        first, stop = max(begin - margin, 0), min(end + margin, samples)
        x, given = read(first, stop)
        verdicts, _ = faults.judged(x, block, given)
        sound = np.repeat(verdicts == faults.SOUND, block, axis=1)[:, : stop - first]
        events = []
        for event in method.find(_bridged(x), sound) if sound.any() else ():
            low = round((event["onset"] - method.clearance) * sfreq)
            high = round((event["onset"] + event["duration"] + method.clearance) * sfreq)
            clear = low >= 0 and high <= stop - first and sound[event["channel"], low:high].all()
            if clear and begin <= first + (event["onset"] + event["duration"] / 2) * sfreq < end:
                events.append(shifted(event, first / sfreq))
        own = verdicts[:, (begin - first) // block : -(-(end - first) // block)]
        yield events, own, (begin / sfreq, end / sfreq)


def shifted(event: dict[str, Any], seconds: float) -> dict[str, Any]:
    times = [name for name in event if name == "onset" or name.endswith("time")]
    return event | {name: event[name] + seconds for name in times}


def table_of(events: list[dict[str, Any]], method: Method, names: Sequence[Any]) -> pd.DataFrame:
    """Return the events in order of time, on channels with these `names`."""
    kinds = dict(zip(LEADING, (float, float, int, str, float), strict=True)) | dict(method.measures)
    events = sorted(events, key=itemgetter("onset", "channel", "frequency"))
    columns: dict[str, Array] = {
        name: np.array([own.get(name, np.nan) for own in events], kind)
        for name, kind in kinds.items()
    }
    return pd.DataFrame(columns | {"channel": np.asarray(names)[columns["channel"]]})


def search_array(method: Method, x: Array, names: Sequence[Any]) -> pd.DataFrame:
    """`attrs["searched"]` gives the sound seconds of each channel."""
    events, tallies = [], np.zeros((len(x), faults.SOUND + 1), dtype=int)
    size, block = rows_at_once(method, len(x)), faults.block_length(method.sfreq)
    for top in range(0, len(x), size):
        some = x[top : top + size]

        def read(first: int, stop: int, some: Array = some) -> tuple[Array, None]:
            return np.asarray(some[:, first:stop], dtype=float), None

        for found, verdicts, (start, end) in in_parts(method, read, *some.shape):
            events += [own | {"channel": own["channel"] + top} for own in found]
            count = round((end - start) * method.sfreq)
            tallies[top : top + size] += [faults.tally(own, block, count) for own in verdicts]
    faults.warn_of_faults(tallies, method.sfreq, names)
    table = table_of(events, method, names)
    seconds = faults.searched(tallies, method.sfreq).tolist()
    table.attrs = {"searched": dict(zip(names, seconds, strict=True))}
    return table


def _bridged(x: Array) -> Array:
    """Draw straight lines across missing samples, so that filters can pass over them."""
    if (finite := np.isfinite(x)).all():
        return x
    places = np.arange(x.shape[1])
    return np.array(
        [
            np.interp(places, places[known], row[known]) if known.any() else np.zeros(len(row))
            for row, known in zip(x, finite, strict=True)
        ]
    )
