"""Rules of thumb for a model that listens to something other than the brain.

Method: Artefact flags
----------------------
These rules of thumb are applied to every branch of a network, and the flags of the branches that
matter are the run's. A branch's frequency is the median of its output's spectrum.

- **Muscle.** From 30 Hz, a branch is flagged if it is spread over 40% of the scalp channels, 55% of
  other channels, or 20 channels, or if there are under 8 scalp channels. Above 15 Hz, it is flagged
  if it lies mostly over the forehead, temples or neck. The test leaves out all from 15 Hz on the
  scalp, and otherwise from 30 Hz.
- **Eyes.** It lies at up to 7 Hz, and is strongest beside the eyes, which are known only from scalp
  names or EOG channels. The test leaves out that band.
- **Mains.** Over half of its output lies within 3 Hz of 50 Hz, 60 Hz or a multiple, and little lies
  beside that. The test leaves out 6 Hz on each side.
- **Bad channel.** 85% of the pattern's energy lies on one electrode or its pairs. Unless it is on a
  cap of 16 channels or more, the electrode must also be 3 times as loud as most, or the source must
  span slow and fast bands. The test leaves out the electrode.

Heartbeat, sweat and movement have no rule. The flags and their thresholds are ours: Ossadtchi's
dissertation, which gives the rule that fast brain rhythms are focal, leaves the judgement to the
eye.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decoders.explain.patterns import Patterns
from decoders.preprocessing import Sampling
from features.arrays import Array
from features.bandpower import BANDS
from features.mains import MAINS_HZ

MUSCLE_HZ = 30.0
EYE_HZ = 7.0
# Right above a muscle, it outweighs the brain in the beta band too.
NEAR_MUSCLE_HZ = 15.0
# What reaches contacts below the skull from outside it is spread more evenly than on the scalp.
_DIFFUSE_SHARE_ON_SCALP = 0.4
_DIFFUSE_SHARE_INTRACRANIAL = 0.55
_DIFFUSE_CHANNELS = 20
_MAINS_WIDTH_HZ = 3.0
_SHARE_ON_ONE_ELECTRODE = 0.85
_MAX_SD_RATIO = 3.0
_DENSE_CAP_CHANNELS = 16


class Sensors(NamedTuple):
    """What is known of the inputs. The arrays have a value for each."""

    scalp: bool
    units: Array
    by_eyes: Array
    by_muscles: Array
    """At the rim of the scalp: over the temples, the forehead or the neck."""
    electrodes: dict[str, list[int]]
    """The inputs that each electrode feeds: one, or in a bipolar montage several."""


class Flag(NamedTuple):
    kind: str
    reason: str
    bands: tuple[tuple[float, float], ...] = ()
    channels: tuple[str, ...] = ()
    """With `bands`, what to leave out to see whether the score needs it."""


def exposure(hz: Array, sensors: Sensors) -> dict[str, Array]:
    """Mark the (channels, frequencies) that the eyes and muscle would move."""
    near_muscle = np.outer(sensors.by_muscles, hz > NEAR_MUSCLE_HZ)
    return {
        "eyes": np.outer(sensors.by_eyes, hz <= EYE_HZ),
        "muscle": near_muscle | (sensors.scalp & (hz >= MUSCLE_HZ)),
    }


def excluded_by_design(sampling: Sampling, sensors: Sensors) -> list[str]:
    """Return the artefacts that these sensors could show, but not in the band that is read."""
    hz = np.arange(0.25, 4 * MUSCLE_HZ, 0.5)
    read = hz < sampling.max_frequency
    for low, high in sampling.stop_bands:
        read &= (hz < low) | (hz > high)
    exposed = exposure(hz, sensors).items()
    return [kind for kind, marks in exposed if marks.any() and not marks[:, read].any()]


def exposure_flag(kind: str, reason: str) -> Flag:
    """Flag a model that relies on what `exposure` marks."""
    return Flag(kind, reason, ({"eyes": (0.0, EYE_HZ), "muscle": (NEAR_MUSCLE_HZ, np.inf)}[kind],))


def classical_bands(hz: Array, max_frequency: float) -> dict[str, Array]:
    """Mark each band's frequencies. The first and the last band take in all that lies beyond."""
    names = [name for name, (low, _) in BANDS.items() if low < max_frequency]
    places = np.digitize(hz, [BANDS[name][0] for name in names[1:]])
    return {name: places == place for place, name in enumerate(names)}


def relative(values: Array, channel_sd: Array, sensors: Sensors) -> Array:
    """Divide by the median SD of the channels of the same unit, so that all can be compared."""
    typical = [np.median(channel_sd[sensors.units == unit]) for unit in sensors.units]
    return values / np.maximum(typical, 1e-30)


def branch_flags(
    patterns: Patterns,
    branch: int,
    sensors: Sensors,
    twins: Sequence[int] = (),
    selective: bool = True,
) -> list[Flag]:
    """`twins` are the branches that follow the same source. Filters that are too short to be
    `selective` pass a wide band whatever the source, which is then no sign of a fault."""
    energy = np.square(relative(patterns.spatial[branch], patterns.channel_sd, sensors))
    shares = energy / max(energy.sum(), 1e-300)
    middle = float(patterns.quantiles(0.5)[branch])
    loudness = relative(patterns.channel_sd, patterns.channel_sd, sensors)
    mains = list(_mains(patterns.freqs, patterns.passed[branch]))
    family = [branch, *twins]
    reach = patterns.quantiles(0.1)[family].min(), patterns.quantiles(0.9)[family].max()
    alone = list(_bad_channel(shares, loudness, reach if selective else (middle, middle), sensors))
    muscle = [] if mains or alone else list(_muscle(shares, middle, sensors))
    return [*muscle, *_eyes(shares, middle, sensors), *mains, *alone]


def source_flags(pattern: Array, channel_sd: Array, hz: float, sensors: Sensors) -> list[Flag]:
    """Judge a source within one band, which has half its power below `hz`."""
    energy = np.square(relative(pattern, channel_sd, sensors))
    shares = energy / max(energy.sum(), 1e-300)
    loudness = relative(channel_sd, channel_sd, sensors)
    alone = list(_bad_channel(shares, loudness, (hz, hz), sensors))
    muscle = [] if alone else list(_muscle(shares, hz, sensors))
    return [*muscle, *_eyes(shares, hz, sensors), *alone]


def _muscle(shares: Array, middle: float, sensors: Sensors) -> Iterator[Flag]:
    """The faster a brain rhythm, the smaller its patch of cortex. Muscle is fast and wide."""
    if not shares.any():
        return
    spread = 1 / np.square(shares).sum()  # the number of channels that share it, if equally
    needed = min(
        (_DIFFUSE_SHARE_ON_SCALP if sensors.scalp else _DIFFUSE_SHARE_INTRACRANIAL) * len(shares),
        _DIFFUSE_CHANNELS,
    )
    if middle >= MUSCLE_HZ and spread >= max(needed, 3):
        where = f"spread over about {spread:.0f} of {len(shares)} channels"
    elif middle > NEAR_MUSCLE_HZ and sensors.scalp and shares[sensors.by_muscles].sum() > 0.5:
        where = "at the rim of the scalp, where its muscles lie"
    elif middle >= MUSCLE_HZ and sensors.scalp and len(shares) < 8:
        where = "so few scalp channels cannot show that it is focal"
    else:
        return
    band = (NEAR_MUSCLE_HZ if sensors.scalp else MUSCLE_HZ, np.inf)
    yield Flag("muscle", f"It is fast ({middle:.0f} Hz), and {where}.", (band,))


def _eyes(shares: Array, middle: float, sensors: Sensors) -> Iterator[Flag]:
    if middle <= EYE_HZ and sensors.by_eyes[shares.argmax()]:
        yield exposure_flag("eyes", f"It is slow ({middle:.0f} Hz), and strongest beside the eyes.")


def _mains(freqs: Array, passed: Array) -> Iterator[Flag]:
    for mains in MAINS_HZ:
        line = mains * max(round(freqs[passed.argmax()] / mains), 1)
        distance = np.abs(freqs - line)
        near = distance <= _MAINS_WIDTH_HZ
        # A band that merely includes the line is as strong beside it.
        beside = passed[~near & (distance <= 2 * _MAINS_WIDTH_HZ)].sum()
        if (share := passed[near].sum()) > max(0.5, 4 * beside):
            reason = f"{share:.0%} of its output lies within {_MAINS_WIDTH_HZ:g} Hz of {line:g} Hz."
            yield Flag("mains", reason, ((line - 2 * _MAINS_WIDTH_HZ, line + 2 * _MAINS_WIDTH_HZ),))
            return


def _bad_channel(
    shares: Array, loudness: Array, reach: tuple[float, float], sensors: Sensors
) -> Iterator[Flag]:
    """The skull spreads a brain source over several electrodes of a full cap. Elsewhere it can
    show at just one, so a second sign is needed."""
    # A reference that most inputs share holds most of any pattern.
    held = {
        name: shares[inputs].sum()
        for name, inputs in sensors.electrodes.items()
        if len(inputs) <= len(shares) / 3
    }
    top = max(held, key=held.__getitem__, default="")
    if held.get(top, 0) < _SHARE_ON_ONE_ELECTRODE:
        return
    loud = loudness[sensors.electrodes[top]].min()
    low, high = reach
    if loud > _MAX_SD_RATIO:
        sign = f"which is {loud:.0f} times as large as most channels"
    elif low <= 20 and high >= max(35, 4 * low):
        sign = f"where everything from {low:.0f} to {high:.0f} Hz rises and falls together"
    elif sensors.scalp and len(shares) >= _DENSE_CAP_CHANNELS:
        sign = "and next to none on its neighbours"
    else:
        return
    reason = f"{held[top]:.0%} of its pattern lies on {top}, {sign}."
    yield Flag("bad channel", reason, channels=(top,))
