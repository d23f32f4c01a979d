"""Runs in the peers' environment: HFODetector's detectors at their defaults, on one core."""

import json
import sys
import time
import warnings

import numpy as np
from HFODetector import hil, mni, ste

DETECTORS = {"Hilbert": hil.HILDetector, "STE": ste.STEDetector, "MNI": mni.MNIDetector}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    stored = np.load(sys.argv[2])
    sfreq, began = int(stored["sfreq"]), time.process_time()
    seeded = {"seed": 0} if sys.argv[1] == "MNI" else {}
    detector = DETECTORS[sys.argv[1]](sample_freq=sfreq, n_jobs=1, **seeded)
    events = [
        (row, first / sfreq, (stop - first) / sfreq)
        for row, x in enumerate(stored["signals"])
        for first, stop in np.reshape(detector.detect(x, "")[0], (-1, 2)).tolist()
    ]
    print(json.dumps({"events": events, "seconds": time.process_time() - began}))
