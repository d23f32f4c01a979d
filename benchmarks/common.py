"""Running cortiscope as a user does. Needs Linux or macOS."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CORTISCOPE = Path(sys.executable).with_name("cortiscope")


def dataset(name):
    folder = Path(os.environ.get("CORTISCOPE_DATA", ""), name).absolute()
    if not folder.is_dir():
        sys.exit(f"Set CORTISCOPE_DATA to the folder that holds {name}/.")
    return folder


def measured(*command):
    """Return a command's seconds and peak memory in GB."""
    began = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {' '.join(map(str, command))}")
    return time.perf_counter() - began, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def train(out, *settings, manifest=None):
    """Return a run's metrics, with its `seconds` and `gigabytes`."""
    source = ("data=manifest", f"data.path={manifest}") if manifest else ()
    store = f"tracking.uri=sqlite:///{out.parent / 'mlflow.db'}"
    seconds, gigabytes = measured(CORTISCOPE, "train", *source, f"out={out}", store, *settings)
    metrics = json.loads((out / "metrics.json").read_text())
    return metrics | {"seconds": seconds, "gigabytes": gigabytes}


def peer(python, name, signals, sfreq):
    """Return what a function of oscillation_peers.py makes of these signals."""
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(path := Path(scratch, "signals.npz"), signals=signals, sfreq=sfreq)
        command = [python, Path(__file__).with_name("oscillation_peers.py"), name, path]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def run_parts(description, *functions):
    """Call each function with an empty folder and the peers' Python."""
    parts = {own.__name__: own for own in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--peers", default=".venv/peers/bin/python", help="a Python with peers.txt")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    for name in arguments.only:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch), arguments.peers)
