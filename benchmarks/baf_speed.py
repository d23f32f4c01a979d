"""The BAF transform beside PyWavelets on whole levels of all windows at once.

Both take db4, depth 7 and 1024 samples of simulated 1/f noise. PyWavelets only decomposes; the
transform also removes the mean, and takes and normalises each node's log energy.
"""

import timeit
from functools import partial

import numpy as np
import pywt
from common import run_parts
from threadpoolctl import threadpool_limits

from cortiscope.studies.simulate.signals import background
from features import BrainActivityFeatures

TARGET = 3


def whole_levels(windows):
    level = windows[..., np.newaxis, :]
    for _ in range(7):
        level = np.concatenate(pywt.dwt(level, "db4", mode="periodization"), axis=-2)
    return level


def transform(*_):
    noise = background(np.random.default_rng(0), (19, 600 * 1024), sfreq=256, slope=1.0)
    windows = noise.reshape(19, 600, 1024).swapaxes(0, 1)
    bafs = BrainActivityFeatures(sfreq=256, wavelet="db4", depth=7).fit(windows)
    for dtype in ("float64", "float32"):
        x = np.ascontiguousarray(windows, dtype=dtype)
        for threads, name in ((None, "all cores"), (1, "one core")):
            with threadpool_limits(threads):
                # Turn by turn, so that a busy moment slows both.
                rounds = [
                    [
                        timeit.timeit(partial(function, x), number=1)
                        for function in (whole_levels, bafs.transform)
                    ]
                    for _ in range(9)
                ]
            peer, our_seconds = np.min(rounds, axis=0)
            print(
                f"{dtype}, {name}: {peer / our_seconds:.1f} times as fast as PyWavelets (target "
                f"{TARGET})"
            )


if __name__ == "__main__":
    run_parts(__doc__, transform)
