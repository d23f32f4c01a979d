"""BAFs' scores, time and memory on eegmat, each beside its peer in the same run.

CORTISCOPE_DATA names the folder that holds eegmat/manifest.csv.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import CORTISCOPE, dataset, measured, train

SETTINGS = [
    "",
    "calibration=subject",
    "data.channels=[Fp1-Fp2]",
    "model.decorrelate=false",
    "model.wavelet=db4",
    "model.max_frequency=30",
]


def scored(eegmat, out, *settings):
    metrics = train(out, *settings, manifest=eegmat / "manifest.csv")
    return metrics["auc"], metrics["baseline"]["auc"], metrics["seconds"], metrics["gigabytes"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="a Python that has torch and lightning")
    parser.add_argument("--seeds", type=int, default=5, help="each deals the folds anew")
    arguments = parser.parse_args()
    eegmat = dataset("eegmat")

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        print("Setting | AUC, seed 0 | Mean (range) | Band power, mean | Seconds | GB")
        for row, setting in enumerate(SETTINGS):
            runs = [
                scored(eegmat, folder / f"{row}-{seed}", f"seed={seed}", *setting.split())
                for seed in range(arguments.seeds)
            ]
            auc, baseline, seconds, memory = np.transpose(runs)
            spread = f"{auc.mean():.3f} ({auc.min():.3f} to {auc.max():.3f})"
            cells = [setting or "defaults", f"{auc[0]:.3f}", spread, f"{baseline.mean():.3f}"]
            print(*cells, f"{np.median(seconds):.0f}", f"{memory.max():.2f}", sep=" | ", flush=True)

        files = (
            folder / "0-0/predictor.zip",
            eegmat / "Subject00_2.edf",
            "--out",
            folder / "p.csv",
        )
        commands = [
            (CORTISCOPE, "predict", *files),
            (arguments.peers, "-c", "import torch, lightning"),
        ]
        ours, peer = np.min([[measured(*own)[0] for own in commands] for _ in range(5)], axis=0)
        print(f"predict takes {ours / peer:.2f} of the time of importing torch and lightning")


if __name__ == "__main__":
    main()
