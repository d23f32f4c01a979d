"""Bounding boxes around the regions of a flattened map that stand above the background."""

from typing import Any

import numpy as np

from features.arrays import Array
from features.compiled import compiled
from features.oscillations.spectrogram import (
    ROWS_PER_OCTAVE,
    WAVELET_CYCLES,
    Spectrogram,
    background,
)

# A box's fields: seconds; Hz; how far it stands out in all, and beside its own flanks; and the
# power an octave lower, beside the background there and beside its own.
START, STOP, CENTRE, BOTTOM, TOP, STRENGTH, SHARPNESS, BENEATH, BENEATH_SHARE = range(9)
_QUANTILE, _ALLOWANCE = 0.35, 1.7
_EDGE = 0.2
"""Of a region's mean power. A strong one would otherwise reach as far as the wavelet does."""
_NOISE_CYCLES = WAVELET_CYCLES / np.sqrt(np.pi)
"""For so many cycles, a wavelet's response to noise keeps its phase."""


def find_boxes(whole: Spectrogram, sound: Array, least: float) -> tuple[Array, Array, Array]:
    """Box each region whose power is over `least` times the background, at the `sound` times.

    A region follows its ridge, the strongest first. Where two rhythms, or a rhythm and its
    harmonic, touch in frequency, they are thereby parted at the valley between them. Return the
    boxes, the signal that each is in, and the flattened maps.
    """
    faintest = 1e-12 * whole.power.max(axis=(1, 2))[:, np.newaxis] + 1e-37
    noise = np.clip(background(whole.power, sound), faintest, 1e37)
    flat = whole.power / noise.astype(np.float32)[..., np.newaxis]
    free, found = np.repeat(sound[:, np.newaxis], len(whole.freqs), axis=1), []
    for row, own in enumerate(flat):
        summits = _summits(own, 1.5 * least)
        summits = summits[np.argsort(-own.ravel()[summits])]
        found.append(_boxes(own, noise[row], summits, free[row], whole.freqs, whole.rate, least))
    return np.concatenate(found), np.repeat(np.arange(len(flat)), list(map(len, found))), flat


def strengths_amid(boxes: Array, rows: Array, flat: Array, whole: Spectrogram) -> Array:
    """Return the strengths, less where all frequencies are raised, as by muscle or a loud state."""
    start, stop, hz = boxes[:, [START, STOP, CENTRE]].T
    places = [
        rows,
        np.searchsorted(whole.freqs, hz),
        np.maximum((start - 2 / hz) * whole.rate, 0),
        (stop + 2 / hz) * whole.rate + 1,
        np.maximum(whole.rate / hz, 1),
    ]
    levels = np.empty(len(boxes))
    for box, (row, centre, *times) in enumerate(np.transpose(places).astype(int).tolist()):
        own = flat[row, :, slice(*times)]
        below, above = own[max(centre - 16, 0) : max(centre - 3, 0)], own[centre + 3 : centre + 16]
        around = np.concatenate([below, above], axis=None)
        around.sort()
        levels[box] = around[int(_QUANTILE * len(around))]
    # Harmonics fill some of it, so a low quantile is taken. That scatters, hence the allowance.
    levels /= -np.log(1 - _QUANTILE)
    by_chance = (stop - start) * hz / _NOISE_CYCLES
    return (boxes[:, STRENGTH] + by_chance) / np.where(levels > _ALLOWANCE, levels, 1) - by_chance


@compiled()
def _summits(flat: Array, least: float) -> Array:
    """Return the local maxima above `least`, as flat indices."""
    found, count, width = np.empty(flat.size, dtype=np.int64), 0, flat.shape[1]
    for row in range(1, len(flat) - 1):
        for t in range(width):
            if flat[row, t] > least:
                beside = max(flat[row, max(t - 1, 0)], flat[row, min(t + 1, width - 1)])
                found[count] = row * width + t
                count += flat[row, t] >= max(beside, flat[row - 1, t], flat[row + 1, t])
    return found[:count]


@compiled()
def _boxes(
    flat: Array, noise: Array, summits: Array, free: Array, freqs: Array, rate: float, least: float
) -> Array:
    ridge = np.empty(flat.shape[1], dtype=np.int64)
    boxes, count = np.empty((len(summits), BENEATH_SHARE + 1)), 0
    for summit in summits:
        row, column = divmod(summit, flat.shape[1])
        if not free[row, column]:
            continue
        ridge[column] = row
        first = _follow(flat, free, ridge, column, np.int64(-1), least)
        last = _follow(flat, free, ridge, column, np.int64(1), least)
        edge = 0.0
        for t in range(first, last + 1):
            edge += _EDGE * flat[ridge[t], t] / (last + 1 - first)
            free[max(ridge[t] - 2, 0) : ridge[t] + 3, t] = False
        while flat[ridge[first], first] < edge and first < last:
            first += 1
        while flat[ridge[last], last] < edge and first < last:
            last -= 1
        _describe(flat, noise, ridge, first, last, least, freqs, rate, boxes[count])
        count += 1
    return boxes[:count]


@compiled()
def _follow(flat: Array, free: Array, ridge: Array, column: int, step: Any, least: float) -> int:
    """Extend a ridge through time while it stays high and near its start; return where it ends."""
    row = origin = ridge[column]
    while 0 <= column + step < flat.shape[1]:
        t = column + step
        if flat[row + 1, t] > max(flat[row, t], flat[row - 1, t]):
            row += 1
        elif flat[row - 1, t] > flat[row, t]:
            row -= 1
        strayed = abs(row - origin) > ROWS_PER_OCTAVE // 2 - 1 or not 0 < row < len(flat) - 1
        if strayed or flat[row, t] <= least or not free[row, t]:
            break
        ridge[t], column = row, t
    return column


@compiled()
def _describe(
    flat: Array,
    noise: Array,
    ridge: Array,
    first: int,
    last: int,
    least: float,
    freqs: Array,
    rate: float,
    box: Array,
) -> None:
    total = centre = below = above = beneath = beneath_share = 0.0
    bottom, top = len(flat), 0
    for t in range(first, last + 1):
        row = low = high = ridge[t]
        # In the power itself, since dividing by a falling background moves a peak up.
        own = np.log(flat[row, t] * noise[row])
        under = np.log((flat[row - 1, t] + 1e-9) * noise[row - 1])
        over = np.log((flat[row + 1, t] + 1e-9) * noise[row + 1])
        shift = (under - over) / (2 * min(under - 2 * own + over, -1e-3))
        total += flat[row, t]
        centre += flat[row, t] * (row + min(max(shift, -1), 1))
        below += flat[max(row - ROWS_PER_OCTAVE // 2, 0), t]
        above += flat[min(row + ROWS_PER_OCTAVE // 2, len(flat) - 1), t]
        if row >= ROWS_PER_OCTAVE:
            half = row - ROWS_PER_OCTAVE
            beneath += flat[half, t]
            beneath_share += flat[half, t] * noise[half] / noise[row]
        edge = max(least, flat[row, t] / 2)
        while low > 0 and edge < flat[low - 1, t] < flat[low, t]:
            low -= 1
        while high < len(flat) - 1 and edge < flat[high + 1, t] < flat[high, t]:
            high += 1
        bottom, top = min(bottom, low), max(top, high)
    box[START], box[STOP] = max(first - 0.5, 0) / rate, (last + 0.5) / rate
    box[CENTRE] = freqs[0] * 2 ** (centre / total / ROWS_PER_OCTAVE)
    half_row = 2 ** (0.5 / ROWS_PER_OCTAVE)
    box[BOTTOM], box[TOP] = freqs[bottom] / half_row, freqs[top] * half_row
    box[STRENGTH] = (total - (last + 1 - first)) * box[CENTRE] / rate / _NOISE_CYCLES
    box[BENEATH], box[BENEATH_SHARE] = beneath / (last + 1 - first), beneath_share / total
    box[SHARPNESS] = total / np.sqrt(below * above + 1e-9)
