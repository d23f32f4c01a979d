"""What the oscillation detectors find, beside FOOOF and YASA. All but rat-lfp is simulated."""

from itertools import product

import numpy as np
from common import dataset, peer, run_parts
from matplotlib.figure import Figure
from scipy import signal

from cortiscope.studies.simulate.signals import background, burst
from features import detect_cyclic_oscillations, detect_peak_oscillations
from simulations.sleep import sleep

SFREQ = 500
SECONDS = 5
TRIALS = 500
AMPLITUDES = (0.5, 0.75, 1, 1.5, 2, 3, 5)
RATS = {"ca1": 1250, "ec3": 1250, "hc2_theta": 1000}


def sawtooth(_, peers):
    """A trial is right if a frequency within 1 Hz is reported, and clean if no other is."""
    rng = np.random.default_rng(0)
    times = np.arange(SECONDS * SFREQ) / SFREQ
    table = {}
    print("Amplitude in SDs | Method | Found | With a harmonic | Clean")
    for amplitude in AMPLITUDES:
        hz = rng.uniform(5, 12, TRIALS)
        x = background(rng, (TRIALS, len(times)), SFREQ, 1.0)
        x += amplitude * np.array([burst(times, 1.75, 1.5, frequency, rise=1) for frequency in hz])
        tables = {
            "CHO": detect_cyclic_oscillations(x, SFREQ),
            "Peaks": detect_peak_oscillations(x, SFREQ, band=(1.2, 40)),
        }
        detected = {
            name: [events["frequency"][events["channel"] == row] for row in range(TRIALS)]
            for name, events in tables.items()
        }
        for name, by_trial in (detected | {"FOOOF": peer(peers, "fooof", x, SFREQ)}).items():
            shares = np.mean(
                [
                    score_trial(np.array(frequencies), true)
                    for frequencies, true in zip(by_trial, hz, strict=True)
                ],
                axis=0,
            )
            table.setdefault(name, []).append(shares)
            print(amplitude, name, *(f"{share:.1%}" for share in shares), sep=" | ", flush=True)
    figure = Figure(figsize=(9.6, 3.2), layout="constrained")
    titles = (
        "Sensitivity: found within 1 Hz",
        "A harmonic is reported",
        "Specificity: nothing else is reported",
    )
    for column, axes in enumerate(figure.subplots(1, 3, sharey=True)):
        for name, style, colour in (("CHO", "o-", "#0072B2"), ("FOOOF", "s--", "#E69F00")):
            axes.plot(
                AMPLITUDES, 100 * np.array(table[name])[:, column], style, color=colour, label=name
            )
        axes.set_title(titles[column], size=10)
    figure.axes[0].set_ylabel("Trials (%)")
    figure.axes[0].legend()
    figure.supxlabel("Simulated sawtooth's amplitude, in SDs of the pink noise", size=10)
    figure.savefig("docs/sawtooth.png", dpi=100)


def score_trial(detected, hz):
    right, multiples = np.abs(detected - hz) < 1, np.maximum((detected / hz).round(), 2) * hz
    return right.any(), (np.abs(detected - multiples) < 1).any(), right.all()


def noise(*_):
    for seconds, rows in ((60, 100), (5, 1200)):
        x = background(np.random.default_rng(0), (rows, seconds * SFREQ), SFREQ, 1.0)
        rate = len(detect_cyclic_oscillations(x, SFREQ)) / 100
        print(f"CHO, in pink noise in pieces of {seconds} s: {rate:.1f} events a minute")
    rng = np.random.default_rng(0)
    x = background(rng, (40, 60 * SFREQ), SFREQ, 1.0)
    hz = np.fft.rfftfreq(60 * SFREQ, 1 / SFREQ)
    kinds = {
        "with a knee at 10 Hz": np.fft.irfft(
            np.fft.rfft(rng.standard_normal(x.shape)) / np.sqrt(1000 + hz**3)
        ),
        "twice as loud for 20 s in each minute": x
        * np.where(np.arange(x.shape[1]) < 20 * SFREQ, 2, 1),
        "filtered to 4 to 40 Hz": signal.sosfiltfilt(
            signal.butter(4, (4, 40), "bandpass", fs=SFREQ, output="sos"), x
        ),
    }
    for name, shaped in kinds.items():
        print(
            f"CHO, in noise {name}: {len(detect_cyclic_oscillations(shaped, SFREQ)) / 40:.1f} a "
            "minute"
        )


def spindles(_, peers):
    for size, sfreq in product((18, 40), (100, 200)):
        x, truth = zip(
            *(sleep(np.random.default_rng([sfreq, seed]), 900, sfreq, size) for seed in range(8)),
            strict=True,
        )
        tables = (detect_cyclic_oscillations(night, sfreq, band=(11, 16)) for night in x)
        cho = [events.query("duration >= 0.5")[["onset", "duration"]] for events in tables]
        for name, detected in (("CHO", cho), ("YASA", peer(peers, "yasa", x, sfreq))):
            hits = sum(
                matched(true, np.reshape(events, (-1, 2)))
                for true, events in zip(truth, detected, strict=True)
            )
            true, reported = (sum(map(len, nights)) for nights in (truth, detected))
            print(
                f"{size} µV at {sfreq} Hz, {name}: F1 {2 * hits / (true + reported):.2f}, recall "
                f"{hits / true:.2f}, precision {hits / reported:.2f}"
            )


def matched(true, detected):
    """Count the spindles that an event overlaps by over a fifth of their union."""
    both = np.minimum.outer(true.sum(axis=1), detected.sum(axis=1)) - np.maximum.outer(
        true[:, 0], detected[:, 0]
    )
    return (both / (np.add.outer(true[:, 1], detected[:, 1]) - both) > 0.2).any(axis=1).sum()


def theta(*_):
    signals = {
        name: (np.load(dataset("rat-lfp") / f"{name}.npy"), sfreq) for name, sfreq in RATS.items()
    }
    signals["pink noise"] = background(np.random.default_rng(0), (1, 600_000), 1000, 1.0)[0], 1000
    print("Time in 5 to 11 Hz / gamma events a minute:", *signals, sep=" | ")
    tolerances = ({"tolerance": tolerance} for tolerance in (0.05, 0.6))
    for settings in ({}, {"preset": "paper"}, *tolerances, {"excess": 8}):
        cells = []
        for x, sfreq in signals.values():
            events = detect_peak_oscillations(x, sfreq, **settings)
            minutes = len(x) / sfreq / 60
            share = events["duration"][events["frequency"].between(5, 11)].sum() / 60 / minutes
            gamma = events["frequency"].between(30, 100).sum() / minutes
            cells.append(f"{share:.0%} / {gamma:.0f}")
        print(settings or "defaults", *cells, sep=" | ")


if __name__ == "__main__":
    run_parts(__doc__, sawtooth, noise, spindles, theta)
