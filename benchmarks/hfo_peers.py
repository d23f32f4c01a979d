"""Runs in the peers' environment: HFODetector's detectors at their defaults, on one core."""

import json
import sys
import time
import warnings

import numpy as np
from HFODetector import hil, mni, ste

DETECTORS = {"Hilbert": hil.HILDetector, "STE": ste.STEDetector, "MNI": mni.MNIDetector}


def spans(detector, x):
    edges = np.asarray(detector.detect(x, "")[0])
    return edges.reshape(-1, 2).tolist() if edges.size > 1 else []  # MNI gives None for none.


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.stdout = sys.stderr  # The detectors chatter.
    stored = np.load(sys.argv[2])
    sfreq = int(stored["sfreq"])
    began = time.process_time()
    seeded = {"seed": 0} if sys.argv[1] == "MNI" else {}
    detector = DETECTORS[sys.argv[1]](sample_freq=sfreq, n_jobs=1, **seeded)
    events = [
        (row, first / sfreq, (stop - first) / sfreq)
        for row, x in enumerate(stored["signals"])
        for first, stop in spans(detector, x)
    ]
    print(
        json.dumps({"events": events, "seconds": time.process_time() - began}), file=sys.__stdout__
    )
