"""Figure 30 of Ossadtchi's dissertation (2022): four readings of a network against simulated truth.

Each trial draws new bands, topographies, and weights of the envelopes in the target. The picture
replaces docs/monte_carlo.png.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from common import run_parts
from matplotlib.figure import Figure
from scipy import optimize, signal

from cortiscope.studies.cohort import cut
from cortiscope.studies.data import Data
from cortiscope.studies.planning import plan_pipeline
from cortiscope.studies.simulate.cohorts import mixture, movement_study
from decoders.explain.patterns import METHODS, patterns_of
from decoders.folds import split
from decoders.networks.envelope.model import EnvelopeModel

NOISE = (1, 4, 10)
TRIALS = 12
SECONDS = 300
SFREQ = 250
COLOURS = dict(zip(METHODS, ("#0072B2", "#E69F00", "#D55E00", "#009E73"), strict=True))


def trial(noise, seed):
    rng = np.random.default_rng([noise, seed])
    lows = rng.uniform([6, 18, 45], [12, 32, 80])
    bands = list(zip(lows, lows + rng.uniform([3, 6, 10], [6, 12, 20]), strict=True))
    planted = mixture(rng, SECONDS, SFREQ, bands, noise=noise)
    weights = rng.uniform(0.5, 1.5, 3) * rng.choice([-1, 1], 3)
    study = movement_study(planted, {"z": weights @ planted.envelopes}, seed)

    model = EnvelopeModel()
    pipeline = plan_pipeline(study, Data(window=1.0, hop=0.1, notch=None), model)
    examples = cut(study, pipeline, ["z"], calibrated=False).examples
    train, test = (
        examples.subset(index)
        for index in split(examples.metadata, examples.strata, 5, 0).folds[-1]
    )
    network = model.fit(train, seed).members[0].extractor
    latest = network(test.windows)
    decoding = np.corrcoef(network.predict(latest)[:, 0], test.labels[:, 0])[0, 1]

    # Sources are paired with branches by their envelopes, which favours none of the readings.
    ends = np.round(test.metadata.stop * SFREQ).astype(int) - 1
    follows = np.corrcoef(planted.envelopes[:, ends], latest[..., -1].T)[:3, 3:]
    _, branches = optimize.linear_sum_assignment(follows, maximize=True)
    patterns = patterns_of(network.branches, train.windows)
    freqs, power = signal.welch(planted.sources, SFREQ, nperseg=SFREQ)
    spectra = [np.interp(patterns.freqs, freqs, spectrum) for spectrum in power]
    for method in METHODS:
        readings = {
            "Spatial": (planted.topographies, patterns.in_space(method)),
            "Spectral": (spectra, patterns.in_frequency(method)),
        }
        if method == "sensitivity":  # It has no sign.
            readings["Spatial"] = (np.abs(planted.topographies), patterns.in_space(method))
        for profile, (truth, reading) in readings.items():
            alike = np.abs(np.corrcoef(truth, reading[branches]).diagonal(3)).mean()
            yield noise, decoding, profile, method, alike


def draw(table, path):
    figure = Figure(figsize=(9.6, 5.4), layout="constrained")
    panels = figure.subplots(2, len(NOISE), sharex=True, sharey=True)
    for (profile, noise, method), trials in table.groupby(
        ["profile", "noise", "method"], sort=False
    ):
        axes = panels[int(profile == "Spectral"), NOISE.index(noise)]
        style = {"color": COLOURS[method], "marker": "os^x"[METHODS.index(method)]}
        axes.scatter(
            trials["decoding"],
            trials["alike"],
            s=16,
            label=method,
            zorder=2 + (method == "pattern"),
            **style,
        )
        axes.set(title=f"{profile} profile, noise {noise}", xlim=(0, 1), ylim=(0, 1.03))
    panels[0, 0].legend(loc="lower left")
    figure.suptitle("Simulated data: each point is one trial's mean over three sources")
    figure.supxlabel("Correlation of the decoded with the true target", size=11)
    figure.supylabel("Correlation with the true profile", size=11)
    figure.savefig(path, dpi=100)


def figure_30(*_):
    rows = [row for noise in NOISE for seed in range(TRIALS) for row in trial(noise, seed)]
    table = pd.DataFrame(rows, columns=["noise", "decoding", "profile", "method", "alike"])
    print("Simulated data. Medians over the trials:")
    print(table.groupby("noise")["decoding"].median().round(2).to_string())
    print(table.pivot_table("alike", ["profile", "noise"], "method", "median").round(2))
    draw(table, Path(__file__).parents[1] / "docs" / "monte_carlo.png")


if __name__ == "__main__":
    run_parts(__doc__, figure_30)
