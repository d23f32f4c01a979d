"""Three simulated sources among stronger rivals: does the network find each, on every seed?"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import train

from cortiscope.simulate.sources import BANDS, mixture

SECONDS = 600
READINGS = ("spatial", "spatial_weights", "spatial_naive")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(6))
    print("Seed | r | Band power | Patterns | Weights | Naive | Peaks (Hz) | In band")
    for seed in parser.parse_args().seeds:
        with tempfile.TemporaryDirectory() as scratch:
            settings = (f"data.seconds={SECONDS}", f"data.seed={seed}", f"seed={seed}")
            out = Path(scratch, "run")
            metrics = train(out, "experiment=kinematics", "shuffles=0", *settings)
            found = dict(np.load(out / "patterns.npz"))
        truth = mixture(np.random.default_rng(seed), SECONDS).topographies
        alike = [np.abs(np.corrcoef(truth, found[key])[:3, 3:]) for key in READINGS]
        # A reviewer reads from the top, so only the three most important branches count.
        branches = alike[0][:, :3].argmax(axis=1)
        peaks = found["freqs"][found["spectral"][branches].argmax(axis=1)]
        print(
            seed,
            *(f"{own['correlation']:.3f}" for own in (metrics, metrics["baseline"])),
            *(" ".join(f"{r:.3f}" for r in own[range(3), branches]) for own in alike),
            peaks.round().astype(int),
            all(low <= peak <= high for peak, (low, high) in zip(peaks, BANDS, strict=True)),
            sep=" | ",
            flush=True,
        )


if __name__ == "__main__":
    main()
