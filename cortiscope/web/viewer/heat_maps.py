"""A whole recording's spectrogram or BAF heat map, filled in a little at a time.

Nothing is read unless `HeatMap.fill` is called, and the memory does not grow with the recording.
"""

import base64
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cortiscope.io.channels import display_name
from cortiscope.io.recording import Recording
from features import quality
from features.arrays import Array, evenly
from features.sleep.spectrogram import median_power, tapered
from features.time_bins import FeatureBins

if TYPE_CHECKING:
    from cortiscope.predictor.predictor import Predictor
    from features.baf.projection import Projection

COLUMNS = 1800
SHADES = 250
"""The brightest shade. A column with no value has the shade 255."""
_NO_SHADE = 255
_HIGHEST_HZ = 40.0
_SEGMENT_SECONDS = 2.0
_FEWEST_SEGMENTS = 5
_COLUMNS_A_SEGMENT = 8
_MAX_CHANNELS = 32
_BLOCK_VALUES = 2**19
_WINDOWS_AT_ONCE = 64
_BAF_WIDTH_HZ = 1.5
_MAX_PACKET_DEPTH = 10
_OUTLIER_DECIBELS = 20.0
_MAX_DECIBEL_RANGE = 50.0


class HeatMapPart(NamedTuple):
    """What a further stretch of the recording adds to a heat map."""

    times: Array
    values: Array
    """(times, rows)."""
    faulty: Array
    """The times at which most channels had a fault."""
    reached: float


class Shading(NamedTuple):
    """Values, and those at the two ends of the colour scale."""

    values: Array
    low: float
    high: float


@dataclass(eq=False)
class HeatMap:
    title: str
    unit: str
    bands: Array
    """(rows, 2): the edges of each row in Hz, from the bottom up."""
    duration: float
    bins: FeatureBins
    blocks: Iterator[HeatMapPart]
    shade: Callable[[Array], Shading]
    """Takes the (columns, rows) that have values."""

    def __post_init__(self) -> None:
        self._faulty = np.zeros(self.bins.index(np.array(self.duration)) + 1, dtype=bool)
        self._reached, self._done = 0.0, False
        self._lock = threading.Lock()

    def fill(self, seconds: float = math.inf) -> None:
        """Read on, for about so many seconds of work."""
        with self._lock:
            deadline = time.perf_counter() + seconds
            for times, values, faulty, reached in self.blocks:
                known = np.isfinite(values).all(axis=1)
                self.bins.add(times[known], values[known])
                self._faulty[self.bins.index(faulty).clip(0, len(self._faulty) - 1)] = True
                self._reached = reached
                if time.perf_counter() > deadline:
                    return
            self._reached, self._done = self.duration, True

    @property
    def values(self) -> Array:
        """(columns, rows), with NaN in gaps, faults and what is still to be read."""
        with self._lock:
            return self.bins.means(len(self._faulty), (len(self.bands),))

    def describe(self) -> dict[str, Any]:
        """Return what the page draws. `shades` has a byte for each row of each column."""
        reached, done, values = self._reached, self._done, self.values
        shades = np.full(values.shape, _NO_SHADE, dtype=np.uint8)
        low, high = 0.0, 1.0
        if (known := np.isfinite(values).all(axis=1)).any():
            shown, low, high = self.shade(values[known])
            shades[known] = (SHADES * (shown - low) / (high - low)).clip(0, SHADES).round()
        return {
            "title": self.title,
            "unit": self.unit,
            "bands": self.bands.round(2).tolist(),
            "width": float(self.bins.width),
            "shades": base64.b64encode(shades.tobytes()).decode(),
            "low": low,
            "high": high,
            "faulty": np.flatnonzero(self._faulty).tolist(),
            "reached": reached,
            "done": done,
        }


def spectrogram(recording: Recording, channel: str = "") -> HeatMap:
    """Return the power up to 40 Hz of one channel, or else its mean over the brain channels."""
    shown, name = _shown(recording, channel)
    length = _segment_length(shown)
    freqs, step = np.fft.rfftfreq(length, 1 / shown.sfreq), shown.sfreq / length
    kept = (freqs > 0) & (freqs <= max(_HIGHEST_HZ, step) + step / 2)

    def decibels(segments: Array) -> Array:
        return 10 * np.log10(_mean_of_known(median_power(segments, shown.sfreq, kept), 0))

    unit = f"dB re 1 {shown.channels[0].unit or 'unit'}²/Hz"
    bands = freqs[kept, np.newaxis] + [-step / 2, step / 2]
    return _of_segments(f"Spectrogram of {name}", unit, bands, shown, decibels, _decibel_scale)


def recording_bafs(recording: Recording, channel: str = "") -> HeatMap:
    """Return BAFs that need no training: the log energy of equal wavelet packets, each against
    its own median and spread in this recording."""
    from features.baf.basis import uniform_basis
    from features.baf.projection import Projection

    shown, name = _shown(recording, channel)
    sfreq, length = shown.sfreq, _segment_length(shown)
    depth = int(np.clip(round(math.log2(sfreq / 2 / _BAF_WIDTH_HZ)), 1, math.log2(length) - 1))
    nodes = np.array(uniform_basis(depth, (0.0, max(2 * _HIGHEST_HZ / sfreq, 1 / 2**depth))))
    kind = "packets" if depth <= _MAX_PACKET_DEPTH else "cosine"
    zeros, ones = np.zeros(1), np.ones(1)
    projection = Projection(
        sfreq, length, kind, "meyer", depth, nodes, "none", zeros, "energy", True, zeros, ones
    )

    def activity(segments: Array) -> Array:
        values = projection(tapered(segments).reshape(-1, 1, length))
        values = values.reshape(*segments.shape[:-1], -1)
        values[~(np.ptp(segments, axis=-1) > 0)] = np.nan
        return _mean_of_known(values, (0, 2))

    def shade(values: Array) -> Shading:
        lower, median, upper = np.percentile(values, [25, 50, 75], axis=0)
        return _percentiles((values - median) / np.maximum(upper - lower, 1e-6))

    title = f"BAFs of {name}, against their usual level in this recording"
    return _of_segments(title, "percentile", projection.bands, shown, activity, shade)


def projection_of(predictor: "Predictor | None") -> "Projection | None":
    if predictor is None:
        return None
    from features.baf.projection import Projection

    return predictor.decoder.extractor_of(Projection)


def predictor_bafs(predictor: "Predictor", recording: Recording, channel: str = "") -> HeatMap:
    """Return a predictor's own BAFs in its own order, of one input or averaged over them all."""
    from cortiscope.studies.windower import sliding_windower, to_recording_time

    projection, pipeline = projection_of(predictor), predictor.pipeline
    assert projection is not None
    member, montage = predictor.decoder.member_with(projection), predictor.montage(recording)
    inputs, picked = pipeline.inputs, montage.recording
    rows = [inputs.index(channel)] if channel in inputs else list(range(len(inputs)))
    step = min(_WINDOWS_AT_ONCE * pipeline.hop * picked.sfreq, _BLOCK_VALUES / len(picked.channels))
    bins = FeatureBins(recording.duration, pipeline.hop, COLUMNS)

    def blocks() -> Iterator[HeatMapPart]:
        for segment in picked.source.segments:
            windower = sliding_windower(pipeline, montage)
            for first in range(segment.first, segment.stop, math.ceil(step)):
                chunk = picked.samples(first, min(first + math.ceil(step), segment.stop))
                batch = to_recording_time(windower.push(chunk), segment.onset, pipeline, montage)
                middles = batch.onsets + pipeline.window / 2
                values = np.empty((0, len(projection.nodes)))
                if (usable := quality.is_usable(batch.quality)).any():
                    values = projection(member.read(batch.windows.subset(usable)))[:, rows].mean(1)
                yield HeatMapPart(middles[usable], values, middles[~usable], picked.time_of(first))

    name = display_name(inputs[rows[0]]) if len(rows) == 1 else f"{len(rows)} channels"
    title = f"The predictor's BAFs of {name}, against their level in training"
    bands = projection.bands
    return HeatMap(title, "percentile", bands, recording.duration, bins, blocks(), _percentiles)


def _shown(recording: Recording, channel: str) -> tuple[Recording, str]:
    """Return one channel, or else the brain channels that have the commonest unit, in words too."""
    if channel in (names := recording.channel_names):
        return recording.pick([names.index(channel)]), display_name(channel)
    rows = recording.brain_channels() or [0]
    unit = Counter(recording.channels[row].unit for row in rows).most_common(1)[0][0]
    alike = [row for row in rows if recording.channels[row].unit == unit]
    shown = recording.pick([alike[index] for index in evenly(len(alike), _MAX_CHANNELS)])
    if (count := len(shown.channels)) < len(rows):
        return shown, f"{count} of {len(rows)} channels"
    return shown, f"{count} channels" if count > 1 else display_name(shown.channels[0].name)


def _segment_length(recording: Recording) -> int:
    seconds = min(_SEGMENT_SECONDS, recording.duration / _FEWEST_SEGMENTS)
    return max(round(seconds * recording.sfreq), 4)


def _of_segments(
    title: str,
    unit: str,
    bands: Array,
    recording: Recording,
    measure: Callable[[Array], Array],
    shade: Callable[[Array], Shading],
) -> HeatMap:
    """`measure` takes (channels, columns, segments, samples), with NaN for faults, to (columns,
    rows). Narrow columns share samples, and of a very wide one only the middle is read."""
    sfreq, duration, length = recording.sfreq, recording.duration, _segment_length(recording)
    seconds = length / sfreq
    width = max(duration / COLUMNS, seconds / _COLUMNS_A_SEGMENT)
    middles = np.arange(width / 2, duration + width / 4, width).clip(max=duration)
    fitting = max(_BLOCK_VALUES // (len(recording.channels) * length), 1)
    count = min(math.ceil(width / seconds), fitting)
    offsets = (np.arange(count) - (count - 1) / 2) * min(width / count, seconds) - seconds / 2
    bad = [(one.onset, one.duration) for one in recording.annotations if one.marks_bad_signal]

    def blocks() -> Iterator[HeatMapPart]:
        together = fitting // count if count * seconds >= width else 1
        for first in range(0, len(middles), together):
            times = middles[first : first + together]
            onsets = (times[:, np.newaxis] + offsets).clip(0, max(duration - seconds, 0))
            start = onsets.min()
            samples, faulty = _without_faults(recording, start, onsets.max() + seconds, bad)
            if (last := samples.shape[1] - length) >= 0:
                starts = ((onsets - start) * sfreq).round().astype(int).clip(max=last)
                segments = np.lib.stride_tricks.sliding_window_view(samples, length, 1)[:, starts]
                yield HeatMapPart(times, measure(segments), faulty, times[-1] + width / 2)

    bins = FeatureBins(width, width, 1)
    return HeatMap(title, unit, bands, duration, bins, blocks(), shade)


def _without_faults(
    recording: Recording, start: float, stop: float, bad: Sequence[tuple[float, float]]
) -> tuple[Array, Array]:
    """Return the samples with NaN for faults, and the times at which most channels have one."""
    sfreq, samples = recording.sfreq, recording.get_data(start, stop)
    block = quality.block_length(sfreq)
    verdicts = quality.block_faults(samples, sfreq, quality.silent_blocks(samples, sfreq))[0]
    faults = verdicts != quality.VALID
    onsets = start + np.arange(faults.shape[1]) * block / sfreq
    ends = np.minimum(onsets + block / sfreq, stop)
    for onset, duration in bad:
        if onset < stop and onset + duration > start:
            faults[:, (onsets < onset + duration) & (ends > onset)] = True
    samples[np.repeat(faults, block, axis=1)[:, : samples.shape[1]]] = np.nan
    recorded = np.zeros(len(onsets), dtype=bool)
    for part in recording.between(start, stop):
        recorded |= (onsets >= part.onset) & (ends <= recording.end_of(part) + 1 / sfreq)
    return samples, ((onsets + ends) / 2)[recorded & (faults.mean(axis=0) > 0.5)]


def _mean_of_known(values: Array, axis: int | tuple[int, ...]) -> Array:
    """As `np.nanmean`, which would warn wherever all are NaN."""
    counts = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts, counts, np.nan))


def _decibel_scale(decibels: Array) -> Shading:
    """Columns far louder or fainter than most, as with loose electrodes, do not set it."""
    levels = np.median(decibels, axis=1)
    usual = np.abs(levels - np.sort(levels)[len(levels) // 2]) < _OUTLIER_DECIBELS
    low, high = np.percentile(decibels[usual], [2, 99]).round().tolist()
    return Shading(decibels, min(max(low, high - _MAX_DECIBEL_RANGE), high - 1), high)


def _percentiles(values: Array) -> Shading:
    from cortiscope.io.colours import equalised

    return Shading(equalised(values), 0.0, 100.0)
