"""Simulated sources with a known truth: does the network find them, and tell artefacts apart?

Each of the three sources is compared with the three most important branches only.
"""

from pathlib import Path

import mne
import numpy as np
from common import run_parts, train
from matplotlib.figure import Figure

from cortiscope.io.layouts import layout_of, sensors_of
from cortiscope.io.recording import Event
from cortiscope.io.samples import from_array
from cortiscope.reports.parts.drawing import BASELINE, MODEL
from cortiscope.reports.parts.maps import draw_map
from cortiscope.studies.cohort import cut
from cortiscope.studies.data import Data
from cortiscope.studies.planning import plan_pipeline
from cortiscope.studies.simulate.cohorts import BANDS, mixture
from cortiscope.studies.simulate.signals import background, band_noise, blinks
from cortiscope.studies.study import Row, Study
from decoders.explain.flags import branch_flags
from decoders.explain.patterns import patterns_of
from decoders.networks.envelope.model import EnvelopeModel

SECONDS = 600
SEEDS = 6
READINGS = ("spatial", "spatial_weights", "spatial_naive")
CAP = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
SFREQ = 256
BLOCK = 10
BLOCKS = 12


def sources(folder, _):
    """Three sources among stronger rivals, on every seed."""
    print("Seed | r | Band power | Patterns | Weights | Naive | Peaks (Hz) | In band")
    for seed in range(SEEDS):
        settings = (f"data.seconds={SECONDS}", f"data.seed={seed}", f"seed={seed}")
        metrics = train(folder / f"{seed}", "experiment=kinematics", "shuffles=0", *settings)
        patterns = dict(np.load(folder / f"{seed}" / "patterns.npz"))
        truth = mixture(np.random.default_rng(seed), SECONDS).topographies
        alike = [np.abs(np.corrcoef(truth, patterns[key])[:3, 3:]) for key in READINGS]
        # A reviewer reads from the top, so only the three most important branches count.
        branches = alike[0][:, :3].argmax(axis=1)
        peaks = patterns["freqs"][patterns["spectral"][branches].argmax(axis=1)]
        print(
            seed,
            *(f"{scores['correlation']:.3f}" for scores in (metrics, metrics["baseline"])),
            *(" ".join(f"{r:.3f}" for r in table[range(3), branches]) for table in alike),
            peaks.round().astype(int),
            all(low <= peak <= high for peak, (low, high) in zip(peaks, BANDS, strict=True)),
            sep=" | ",
            flush=True,
        )


def planted_sources(rng, names, samples):
    """Return each kind's gain at every electrode, and its time course."""
    places = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]

    def around(*centres, reach):
        distances = np.array([[places[a] - places[b] for a in names] for b in centres])
        return np.exp(-np.square(distances / reach).sum(axis=2)).sum(axis=0)

    hum = np.sin(2 * np.pi * 50 * np.arange(samples) / SFREQ)
    return {
        "Brain (mu)": (around("CP3", reach=0.07), 1.5 * band_noise(rng, samples, SFREQ, (9, 12))),
        "Muscle": (around("FT7", "FT8", reach=0.05), band_noise(rng, samples, SFREQ, (20, 120))),
        "Eyes": (around("Fp1", "Fp2", reach=0.07), 8 * blinks(rng, samples, SFREQ, 40)),
        "Mains": (rng.lognormal(0, 0.4, len(names)), hum),
        "Bad channel": (np.equal(names, "C4"), 3 * background(rng, (1, samples), SFREQ, 0.5)[0]),
    }


def leading_branch(recording):
    """Fit a network to blocks that alternate, and return its patterns, the leading one first."""
    events = [Event(BLOCK * k, BLOCK, ("off", "on")[k % 2]) for k in range(BLOCKS)]
    row = Row(recording.name, recording.name, recording, "s", "", 0.0, recording.duration, events)
    study, model = Study("Simulated", [row], [], simulated=True), EnvelopeModel(branches=4)
    pipeline = plan_pipeline(study, Data(window=2.0, notch=None, reference="none"), model)
    examples = cut(study, pipeline, ["off", "on"], calibrated=False).examples
    network = model.fit(examples, 0).members[0].extractor
    order = np.argsort(-network.shares(network(examples.windows)))
    return patterns_of(network.branches, examples.windows, sensitivity=False).ordered(order)


def artefacts(*_):
    """One source at a time is switched on in every other block. It redraws docs/artefacts.png."""
    rng = np.random.default_rng(0)
    names = CAP.split()
    samples = SFREQ * BLOCK * BLOCKS
    noise = 10 * background(rng, (len(names), samples), SFREQ, 1.0)
    on, kinds = np.arange(samples) // (SFREQ * BLOCK) % 2, planted_sources(rng, names, samples)
    figure = Figure(figsize=(9.6, 4.4), layout="constrained")
    panels = figure.subplots(2, len(kinds), sharey="row")
    for (kind, (gains, course)), (above, below) in zip(kinds.items(), panels.T, strict=True):
        recording = from_array(kind, noise + 15 * np.outer(gains, on * course), SFREQ, names)
        patterns = leading_branch(recording)
        flags = [
            flag.kind for flag in branch_flags(patterns, 0, sensors_of(recording.channels, names))
        ]
        print(f"{kind}: flagged for {', '.join(flags) or 'nothing'}", flush=True)
        draw_map(above, patterns.spatial[0], layout_of(recording.channels, names), named=True)
        above.set_title(kind)
        for name, spectrum, style in (
            ("Input", patterns.input_spectrum, {"color": BASELINE, "linestyle": "--"}),
            ("Branch", patterns.spectral[0], {"color": MODEL, "linewidth": 2}),
        ):
            below.semilogy(patterns.freqs, spectrum / spectrum.max(), label=name, **style)
        below.set(xlim=(0, 105), ylim=(1e-4, 2), xlabel="Frequency (Hz)")
        below.spines[["top", "right"]].set_visible(False)
    panels[1, 0].set_ylabel("Relative power")
    panels[1, 0].legend(frameon=False)
    figure.suptitle("What does each kind of source look like? Simulated EEG")
    figure.savefig(Path(__file__).parents[1] / "docs" / "artefacts.png", dpi=100)


if __name__ == "__main__":
    run_parts(__doc__, sources, artefacts)
