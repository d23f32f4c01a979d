"""Sleep spindles: one pass over a recording learns its background, and a second finds them."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from features import quality
from features.arrays import Array
from features.detection import (
    PaddedPart,
    SearchedPart,
    SignalSearch,
    Stretch,
    even_edges,
    event_table,
    padded_parts,
    warn_of_faults,
)
from features.errors import InputError, warn
from features.inputs import as_signals
from features.sleep.hypnogram import STAGES, Hypnogram, stages_meeting
from features.sleep.spindle_background import (
    CLEARANCE_SECONDS,
    MIN_SECONDS,
    BackgroundTally,
    SpindleBackground,
)
from features.sleep.spindle_measures import MEASURED, SLOW_REACH_SECONDS, measure, measures_of
from features.sleep.spindle_scores import PowerFrames, SpindleMethod, decibels

DEFAULT_STAGES = ("N2", "N3")

_MAX_VALUES = 2**21
_PART_SECONDS = 600.0
_MIN_PART_SECONDS = 120.0

_BORDER_DB = 9.0
"""A spindle ends where it has fallen to about a third of its amplitude, or to the background."""
_FLOOR_DB = 1.0
"""The background, for this purpose, is so far above the median of sigma."""
_MAX_GAP_SECONDS = 0.15
_MAX_JOINT_SECONDS = 2.0

Parts = Iterable[tuple[range, SearchedPart[Iterator[PowerFrames]]]]
"""One pass of a `FrameReader` over a recording."""
Includes = Callable[[Array], Array]
"""Marks the times, in seconds, that lie in the wanted stages."""


def detect_spindles(
    x: Any,
    sfreq: float,
    *,
    hypnogram: Hypnogram | Sequence[str] | None = None,
    stages: Collection[str] | None = None,
    band: tuple[float, float] | None = None,
    channels: Sequence[Any] | None = None,
    threshold: float | None = None,
    min_duration: float | None = None,
) -> pd.DataFrame:
    """Return a row for each sleep spindle, with its phase on the slow oscillation.

    The [score](methods.md#spindle-detector) follows the measures of Lacourse et al. (2019), weighed
    into one and taken against each channel's own sleep. The gain and the polarity do not change
    what is found.

    Parameters
    ----------
    x : array of shape (channels, samples) or (samples,)
        The signal, in µV. NaN marks what is missing.
    sfreq
        The sampling rate in Hz, which is 48 or more.
    hypnogram
        W, N1, N2, N3 or REM for every 30 s, or a `features.sleep.hypnogram.Hypnogram`. With none,
        all the signal is searched and is the background, so give sleep alone.
    stages
        Those in which spindles may begin, and which give the background. By default N2 and N3.
    band
        The spindles' lowest and highest frequency, within 9 to 18 Hz. By default 11 to 16 Hz.
    channels
        Names for the `channel` column, which otherwise holds the row, from 0.
    threshold
        The least `score`, in dB over the background. By default 7.
    min_duration
        The least duration in seconds. By default 0.5. No spindle lasts over 3 s.

    Returns
    -------
    pandas.DataFrame
        The [table of spindles](formats.md#table-of-spindles). Its `attrs` hold each channel's
        `searched` seconds.

    References
    ----------
    Lacourse K, Delfrate J, Beaudry J, Peppard P, Warby SC (2019). A sleep spindle detection
    algorithm that emulates human expert spindle scoring. Journal of Neuroscience Methods 316:3-11.

    Examples
    --------
    >>> import numpy as np
    >>> from features import detect_spindles
    >>> times = np.arange(6000) / 100
    >>> x = 5 * np.random.default_rng(0).standard_normal(6000)
    >>> x += 30 * np.sin(2 * np.pi * 13 * times) * np.exp(-(((times - 40) / 0.5) ** 2))
    >>> spindles = detect_spindles(x, 100, hypnogram=["N1", "N2"])
    >>> spindles[["peak_time", "frequency", "stage"]].round().to_numpy().tolist()
    [[40.0, 13.0, 'N2']]
    """
    signals, names = as_signals(x, sfreq, channels)
    method = SpindleMethod.for_signal(sfreq, band, threshold=threshold, min_duration=min_duration)
    if signals.shape[1] < (shortest := MIN_SECONDS + 1) * sfreq:
        raise InputError(
            f"x is too short to estimate the background of spindles. Give {shortest:g} s or more."
        )
    if hypnogram is None:
        if stages is not None:
            raise InputError("stages needs the stages of the signal. Give a hypnogram too.")
        return search_array(method, signals, names)
    scored = _checked_hypnogram(hypnogram, signals.shape[1] / sfreq)
    wanted = _wanted_stages(DEFAULT_STAGES if stages is None else stages, scored)
    table = search_array(method, signals, names, lambda times: np.isin(scored.at(times), wanted))
    return table.assign(stage=scored.at(table["onset"]))


def _checked_hypnogram(hypnogram: Hypnogram | Sequence[str], seconds: float) -> Hypnogram:
    if isinstance(hypnogram, Hypnogram):
        return hypnogram
    scored = Hypnogram.from_epochs(hypnogram)
    if scored.edges[-1] > seconds + 60:
        raise InputError(
            f"The hypnogram has {len(hypnogram)} stages, but x holds {seconds / 30:.0f} epochs of "
            "30 s. For another length, give features.sleep.hypnogram.Hypnogram.from_epochs(stages, "
            "seconds)."
        )
    return scored


def _wanted_stages(stages: Collection[str], hypnogram: Hypnogram) -> list[str]:
    named = {stages} if isinstance(stages, str) else set(stages)
    if unknown := named - set(STAGES):
        raise InputError(
            f"{min(map(repr, unknown))} is not a sleep stage. Use {', '.join(STAGES)}."
        )
    wanted = stages_meeting(hypnogram.present, named)
    if not wanted:
        warn(f"The hypnogram has no {' or '.join(sorted(named))}, so nothing is searched.", "grave")
    return wanted


def search_array(
    method: SpindleMethod,
    signals: Array,
    names: Sequence[Any],
    includes: Includes = np.isfinite,
) -> pd.DataFrame:
    """Return the table of `detect_spindles` for (channels, samples)."""
    reader = FrameReader(method)
    block = quality.block_length(method.sfreq)
    backgrounds = backgrounds_of(SignalSearch.of_array(reader, signals, names), includes)
    search = SignalSearch.of_array(reader, signals, names)
    found = [np.empty((0, len(MEASURED)))]
    found_rows: list[int] = []
    seconds = np.zeros(len(names))
    for rows, part in search:
        firsts = np.arange(0, part.samples, block)
        wanted = includes(part.onset + (firsts + block / 2) / method.sfreq)
        lengths = wanted * np.minimum(block, part.samples - firsts) / method.sfreq
        seconds[rows] += (part.verdicts == quality.VALID) @ lengths
        for row, frames in zip(rows, part.events, strict=True):
            found.append(find_spindles(frames, backgrounds[row], includes, method.threshold))
            found_rows += [row] * len(found[-1])
    warn_of_faults(search.tallies, method.sfreq, names)
    table = event_table(measures_of(np.vstack(found)), np.array(found_rows, int), names, "spindle")
    table.attrs["searched"] = {
        name: 0.0 if backgrounds[row] is None else float(seconds[row])
        for row, name in enumerate(names)
    }
    return table


@dataclass(frozen=True)
class FrameReader:
    """The `Detector` of both passes. In place of events, a part has each row's `Frames`."""

    method: SpindleMethod

    @property
    def sfreq(self) -> float:
        return self.method.sfreq

    def rows_at_once(self, rows: int) -> int:
        return min(rows, max(int(_MAX_VALUES / _MIN_PART_SECONDS / self.sfreq), 1))

    def part_edges(self, rows: int, samples: int) -> list[int]:
        size = min(_PART_SECONDS * self.sfreq, _MAX_VALUES / rows)
        return even_edges(samples, int(np.ceil(samples / size)), self.sfreq)

    def in_parts(
        self, stretches: Sequence[Stretch], rows: int
    ) -> Iterator[SearchedPart[Iterator[PowerFrames]]]:
        reach = 2 * self.method.max_duration + SLOW_REACH_SECONDS + 1
        for stretch in stretches:
            edges = self.part_edges(rows, stretch.samples)
            for part in padded_parts(stretch, edges, reach * self.sfreq, self.sfreq):
                yield part.result(self._frames(part, stretch.onset), stretch, self.sfreq)

    def _frames(self, part: PaddedPart, onset: float) -> Iterator[PowerFrames]:
        return (PowerFrames(self.method, part, row, onset) for row in range(len(part.signals)))


def backgrounds_of(parts: Parts, includes: Includes) -> dict[int, SpindleBackground | None]:
    """Return each row's background in the wanted stages, or None if it has too little signal."""
    tallies: dict[int, BackgroundTally] = {}
    for rows, part in parts:
        for row, frames in zip(rows, part.events, strict=True):
            if row not in tallies:
                tallies[row] = BackgroundTally(frames.method)
            tallies[row].add(frames, frames.in_part & includes(frames.times))
    return defaultdict(lambda: None, {row: tally.background() for row, tally in tallies.items()})


def find_spindles(
    frames: PowerFrames, background: SpindleBackground | None, includes: Includes, threshold: float
) -> Array:
    """Return (spindles, `MEASURED`): those that begin in this part, and in a wanted stage."""
    method = frames.method
    nothing = np.empty((0, len(MEASURED)))
    if background is None or not (frames.valid & includes(frames.times)).any():
        return nothing
    peaks, strongest, scores = frames.peaks()
    scores = scores - background.baselines[strongest]
    peaks, strongest, scores = (
        values[scores >= threshold] for values in (peaks, strongest, scores)
    )
    spans = _borders(frames, peaks, strongest, background.sigma + _FLOOR_DB)
    best, spans = _merged(spans, peaks, frames.sigma[peaks], method)

    faults = np.append(0, np.cumsum(~frames.is_clear(CLEARANCE_SECONDS)))
    first, last = spans.clip(0, len(frames.times) - 1).astype(int).T
    seconds = frames.times[0] + spans * method.frame_seconds
    durations = np.diff(seconds)[:, 0]
    kept = frames.in_part[first] & (faults[first] == faults[last + 1]) & includes(seconds[:, 0])
    kept &= (method.min_duration <= durations) & (durations <= method.max_duration)
    if not kept.any():
        return nothing
    best = best[kept]
    spindles = measure(frames, seconds[kept], method.frequencies[strongest[best]], scores[best])
    frequencies = measures_of(spindles)["frequency"]
    return np.asarray(spindles[(method.band[0] <= frequencies) & (frequencies <= method.band[1])])


def _borders(frames: PowerFrames, peaks: Array, strongest: Array, floor: float) -> Array:
    """Return (peaks, 2): where the power at each peak's frequency falls away, in frames."""
    reach = int(frames.method.max_duration / frames.method.frame_seconds) + 1
    near = (peaks[:, np.newaxis] + np.arange(-reach, reach + 1)).clip(0, len(frames.times) - 1)
    # The frequencies on both sides count too, since a spindle slows as it goes.
    rows = strongest[:, np.newaxis, np.newaxis] + np.arange(-1, 2)[:, np.newaxis]
    levels = decibels(frames.sigma_power[rows, near[:, np.newaxis]].max(axis=1))
    top = levels[:, reach - 2 : reach + 3].max(axis=1, keepdims=True)
    excess = levels - np.maximum(top - _BORDER_DB, floor)
    excess[:, reach] = excess[:, reach].clip(1e-9)
    excess[:, [0, -1]] = -1

    def frames_to_border(outwards: Array) -> Array:
        beyond = (outwards < 0).argmax(axis=1)
        inner, outer = (outwards[np.arange(len(peaks)), at] for at in (beyond - 1, beyond))
        return np.asarray(beyond - 1 + inner / (inner - outer))

    before, after = frames_to_border(excess[:, reach::-1]), frames_to_border(excess[:, reach:])
    return np.column_stack([peaks - before, peaks + after])


def _merged(
    spans: Array, peaks: Array, powers: Array, method: SpindleMethod
) -> tuple[Array, Array]:
    """Return each spindle's most powerful burst, and its span in frames.

    A weaker burst keeps what stronger ones leave of its span. It joins one that it touches, if the
    two are short together, or if that one is too long for a spindle: a lasting rhythm stays whole.
    """
    gap, longest_joint, longest = (
        np.array([_MAX_GAP_SECONDS, _MAX_JOINT_SECONDS, method.max_duration]) / method.frame_seconds
    )
    spindles = [[-np.inf, -np.inf, -1], [np.inf, np.inf, -1]]
    for burst in np.argsort(-powers, kind="stable").tolist():
        place = bisect(spindles, [peaks[burst]])
        earlier, later = spindles[place - 1 : place + 1]
        if earlier[1] >= peaks[burst]:
            continue
        start, end = max(spans[burst, 0], earlier[1]), min(spans[burst, 1], later[0])
        for other, distance in ((earlier, start - earlier[1]), (later, later[0] - end)):
            joint = [min(start, other[0]), max(end, other[1])]
            if distance < gap and (
                joint[1] - joint[0] <= longest_joint or other[1] - other[0] > longest
            ):
                other[:2] = joint
                break
        else:
            spindles.insert(place, [start, end, burst])
    found = np.reshape(spindles[1:-1], (-1, 3))
    return found[:, 2].astype(int), found[:, :2]
