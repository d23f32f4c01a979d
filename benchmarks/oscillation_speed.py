"""The oscillation detectors' speed and memory, beside bycycle, SciPy and MNE in the same run.

SciPy runs `find_peaks` and `peak_widths`, at one scale and with no grouping. The peak method first
raises a low rate, so that its events do not depend on it. MNE's Morlet transform has 40
frequencies.
"""

import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import mne
import numpy as np
from common import CORTISCOPE, dataset, measured, peer, run_parts
from scipy import signal

from cortiscope.studies.simulate.signals import background
from features import detect_cyclic_oscillations, detect_peak_oscillations
from features.errors import PRESETS

TARGET = 3


def best(*functions):
    """Turn by turn, so that a busy moment slows all. The first turn also compiles."""
    return np.min(
        [[timeit.timeit(function, number=1) for function in functions] for _ in range(7)], axis=0
    )


def scipys(x):
    return [signal.peak_widths(row, signal.find_peaks(row)[0]) for row in x]


def pink(channels, seconds, sfreq):
    return background(np.random.default_rng(0), (channels, seconds * sfreq), sfreq, 1.0)


def peaks(_, peers):
    lfp = np.load(dataset("rat-lfp") / "hc2_theta.npy").astype(float)
    copies = np.array([np.roll(lfp, 997 * copy) for copy in range(16)])
    for name, x, sfreq in (
        ("hc2_theta", copies, 1000),
        ("simulated noise", pink(16, 15, 20_000), 20_000),
        ("simulated noise", pink(16, 600, 250), 250),
    ):
        bycycle_seconds = peer(peers, "bycycle", x[:1], sfreq)
        for rows in (x, x[:1]):
            *presets, scipy_seconds = best(
                *(
                    partial(detect_peak_oscillations, rows, sfreq, preset=preset)
                    for preset in PRESETS
                ),
                partial(scipys, rows),
            )
            for preset, seconds in zip(PRESETS, presets, strict=True):
                print(
                    f"{name}, {len(rows)} x {sfreq} Hz, {preset}: {scipy_seconds / seconds:.1f} "
                    f"times as fast as SciPy (target {TARGET}), "
                    f"{len(rows) * bycycle_seconds / seconds:.0f} as bycycle",
                    flush=True,
                )


def cyclic(*_):
    for sfreq in (100, 250, 1000):
        x = pink(1, 300, sfreq)
        morlet = partial(
            mne.time_frequency.tfr_array_morlet,
            x[np.newaxis],
            sfreq,
            np.arange(1.0, 41),
            output="power",
        )
        our_seconds, mne_seconds = best(partial(detect_cyclic_oscillations, x, sfreq), morlet)
        print(
            f"CHO, one channel at {sfreq} Hz: {mne_seconds / our_seconds:.1f} times as fast as "
            "MNE's Morlet transform"
        )


def write_probe(path, seconds):
    stored = np.lib.format.open_memmap(path, "w+", np.int16, (256, seconds * 20_000))
    stored.reshape(256, -1, 200_000)[:] = (300 * pink(256, 10, 20_000))[:, np.newaxis]


def probe(folder, _):
    """The whole command, on a file of 256 channels at 20 kHz."""
    for seconds in (20, 200):
        # In another process, since a child's peak memory begins at its parent's.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_probe, folder / "probe.npy", seconds).result()
        options = ("--sfreq=20000", "--unit=uV", f"--out={folder / 'events.tsv'}")
        took, memory = measured(CORTISCOPE, "detect", "peaks", folder / "probe.npy", *options)
        print(f"{seconds} s: {seconds / took:.1f} times real time, in {memory:.2f} GB")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The band is narrowed")
    run_parts(__doc__, probe, peaks, cyclic)
