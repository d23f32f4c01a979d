"""Why a decoder gave one window its output, found by occluding its channels and bands.

As in `occlusion`, a part is replaced by the same part of other windows, the donors, since a model
would react to a silenced part whether or not it tells the labels. So this explains how the window
differs from its donors, and is blind to whatever it shares with them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from decoders.explain.flags import Sensors, classical_bands, exposure
from decoders.explain.occlusion import channel_groups, cosine_frequencies, occluded_features
from decoders.inference import DecoderRun
from decoders.preprocessing import Sampling
from decoders.windows import SlidingWindows
from features.arrays import Array
from features.bandpower import BANDS


@dataclass(frozen=True, eq=False)
class WindowEffects:
    """Each effect has a value for each donor: how far the score falls once a part is replaced."""

    whole: Array
    """The effect of replacing all of the window."""
    channels: list[tuple[Array, Array]]
    """The rows of each group of inputs, and its effect."""
    auxiliary: list[Array]
    """For each eye, heart or chin channel, if the model takes features from those."""
    bands: dict[str, Array]
    artefacts: dict[str, Array]
    """Of all that the eyes or muscle would move, if these channels and bands could show them."""


class _MemberWindows(NamedTuple):
    """The window and its donors as one member reads them."""

    window: Array
    difference: Array
    """(donors, channels, frequencies), from the window to each."""
    beside: Array | None
    """The window of the eye and heart channels, and then the donors'."""
    bands: dict[str, Array]
    artefacts: dict[str, Array]


def explain_window(
    run: DecoderRun,
    time: float,
    windows: Sequence[SlidingWindows],
    samplings: Sequence[Sampling],
    sensors: Sensors,
    score: Callable[[Array], Array],
    reads_auxiliary: bool = False,
) -> WindowEffects:
    """Occlude each channel and each band of one window, in all the members at once.

    `windows` each hold one: first the window at `time`, and then its donors. `run` has been given
    what came before, which stays as it is. `score` takes (windows, outputs) to what is explained.
    """
    members = run.decoder.members
    donors = len(windows) - 1
    read = []
    for member in members:
        each = [member.read(one) for one in windows]
        signals = np.concatenate([one[:] for one in each])
        beside = [kept for one in each if (kept := one.auxiliary_windows(slice(None))) is not None]
        sampling = samplings[member.sampling]
        hz = cosine_frequencies(signals.shape[-1], sampling.sfreq)
        limit = sampling.max_frequency
        exposed = exposure(hz, sensors).items()
        read.append(
            _MemberWindows(
                signals[:1],
                fft.dct(signals[1:] - signals[:1]),
                np.concatenate(beside) if beside else None,
                # A band ends at its own edge in every member, whichever is that member's last.
                classical_bands(hz, max(samplings[one.sampling].max_frequency for one in members)),
                {kind: marks for kind, marks in exposed if marks[:, hz < limit].any()},
            )
        )

    def outputs(masks: Sequence[Array | bool], auxiliary: Array | bool = False) -> Array:
        extracted = []
        for member, one, mask in zip(members, read, masks, strict=True):
            beside = one.beside
            if beside is not None:
                beside = np.where(auxiliary, beside[1:], beside[:1])
            extracted.append(occluded_features(member, one.window, one.difference * mask, beside))
        stateless = np.zeros(donors, dtype=bool)
        return run.push_extracted(np.full(donors, time), extracted, stateless).unsmoothed

    unmasked = [False] * len(members)
    intact = outputs(unmasked)

    def effect(masks: Sequence[Array | bool], auxiliary: Array | bool = False) -> Array:
        return score(intact) - score(outputs(masks, auxiliary))

    groups = channel_groups(read[0].window.shape[1])
    inside = [groups == group for group in np.unique(groups)]
    auxiliary = read[0].beside.shape[1] if reads_auxiliary and read[0].beside is not None else 0
    return WindowEffects(
        whole=effect([True] * len(members), True),
        channels=[
            (np.flatnonzero(rows), effect([rows[:, np.newaxis]] * len(members))) for rows in inside
        ],
        auxiliary=[effect(unmasked, row[:, np.newaxis]) for row in np.eye(auxiliary, dtype=bool)],
        bands={
            name: effect([one.bands[name] for one in read])
            for name in BANDS
            if any(np.any(one.bands.get(name)) for one in read)
        },
        artefacts={
            kind: effect([one.artefacts.get(kind, False) for one in read])
            for kind in dict.fromkeys(kind for one in read for kind in one.artefacts)
        },
    )
