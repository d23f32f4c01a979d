"""What each step of `clean` takes out of a study's signal."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import signal

from decoders.cleaning import Remover
from decoders.decoder import Member
from decoders.examples import Examples
from features.arrays import Array, evenly

_MAX_VALUES = 2**23
_WINDOWS = (20, 400)
_TOUCHED_SHARE = 1e-3
_QUANTILES = {"typical": 0.5, "strong": 0.97}


class CleanedWindow(NamedTuple):
    """One window, in the channel from which the most was removed."""

    channel: int
    before: Array
    after: Array


@dataclass(frozen=True, eq=False)
class Removed:
    step: Remover
    sfreq: float
    labels: Array
    """Of the sampled windows."""
    shares: Array
    """For each of them, the variance of what was removed over the variance before, at most 1."""
    amplitudes: Array
    """The RMS of what was removed from each channel."""
    freqs: Array
    spectra: dict[str, Array]
    """The mean PSD `before` and `after`, in the channel from which the most was removed."""
    traces: dict[str, CleanedWindow]
    """A `typical` and a `strong` one of the windows that were changed, if any was."""

    @property
    def touched(self) -> Array:
        return self.shares > _TOUCHED_SHARE


def removed_by(member: Member, examples: Examples) -> Iterator[Removed]:
    """Follow a sample of the examples through the member's signal steps."""
    read = replace(member, signal_steps=[]).read(examples.windows)
    count, channels, samples = read.shape
    sampling = examples.at_rate(member.sampling).sampling
    most = int(np.clip(_MAX_VALUES // (channels * samples), *_WINDOWS))
    index = evenly(count, most, examples.strata)
    windows = read.subset(index)
    after, auxiliary = windows[:], windows.auxiliary_windows(slice(None))
    for step in member.signal_steps:
        before, after = after, step(after, auxiliary)
        if not isinstance(step, Remover):
            continue
        power = (before - after).var(axis=-1)
        sizes = power.sum(axis=1)
        shares = np.minimum(sizes / np.maximum(before.var(axis=-1).sum(axis=1), 1e-30), 1)
        top = int(power.mean(axis=0).argmax())
        length = min(samples, round(2 * sampling.sfreq))
        freqs, spectra = signal.welch(
            np.array([before[:, top], after[:, top]]), sampling.sfreq, nperseg=length
        )
        shown = (freqs > 0) & (freqs <= sampling.max_frequency)
        traces = {}
        if len(touched := np.flatnonzero(shares > _TOUCHED_SHARE)):
            ranked = touched[np.argsort(sizes[touched], kind="stable")]
            for name, quantile in _QUANTILES.items():
                window = ranked[int(quantile * len(ranked))]
                channel = int(power[window].argmax())
                traces[name] = CleanedWindow(
                    channel, before[window, channel], after[window, channel]
                )
        yield Removed(
            step=step,
            sfreq=sampling.sfreq,
            labels=examples.strata[index],
            shares=shares,
            amplitudes=np.sqrt(power.mean(axis=0)),
            freqs=freqs[shown],
            spectra=dict(zip(("before", "after"), spectra.mean(axis=1)[:, shown], strict=True)),
            traces=traces,
        )
