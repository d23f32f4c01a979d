"""Scores, time and memory on eegmat, each beside its peer in the same run. Needs Linux or macOS.

CORTISCOPE_DATA names the folder that holds eegmat/manifest.csv.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SETTINGS = [
    "",
    "calibration=subject",
    "data.channels=[Fp1-Fp2]",
    "model.decorrelate=false",
    "model.wavelet=db4",
    "model.max_frequency=30",
]
CORTISCOPE = Path(sys.executable).with_name("cortiscope")


def measured(*command):
    """Return a command's seconds and peak memory in GB."""
    began = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {' '.join(map(str, command))}")
    return time.perf_counter() - began, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def train(eegmat, out, *settings):
    source = ("data=manifest", f"data.path={eegmat / 'manifest.csv'}")
    store = f"tracking.uri=sqlite:///{out.parent / 'mlflow.db'}"
    cost = measured(CORTISCOPE, "train", *source, f"out={out}", store, *settings)
    metrics = json.loads((out / "metrics.json").read_text())
    return metrics["auc"], metrics["baseline"]["auc"], *cost


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="a Python that has torch and lightning")
    parser.add_argument("--seeds", type=int, default=5, help="each deals the folds anew")
    arguments = parser.parse_args()
    eegmat = Path(os.environ.get("CORTISCOPE_DATA", "")) / "eegmat"
    if not eegmat.is_dir():
        sys.exit("Set CORTISCOPE_DATA to the folder that holds eegmat/.")

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        print("Setting | AUC, seed 0 | Mean (range) | Band power, mean | Seconds | GB")
        for row, setting in enumerate(SETTINGS):
            runs = [
                train(eegmat, folder / f"{row}-{seed}", f"seed={seed}", *setting.split())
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
