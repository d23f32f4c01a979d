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
    """Return a command's seconds and peak memory in GB. It starts with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        began, environment = time.perf_counter(), os.environ | {"CORTISCOPE_CACHE": cache}
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(command, env=environment, **quiet)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
    if status:
        sys.exit(f"Failed: {' '.join(map(str, command))}")
    return seconds, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def train(out, *settings, manifest=None):
    """Return a run's metrics, with its `seconds` and `gigabytes`."""
    source = ("data=manifest", f"data.path={manifest}") if manifest else ()
    store = f"tracking.uri=sqlite:///{out.parent / 'mlflow.db'}"
    seconds, gigabytes = measured(CORTISCOPE, "train", *source, f"out={out}", store, *settings)
    metrics = json.loads((out / "metrics.json").read_text())
    return metrics | {"seconds": seconds, "gigabytes": gigabytes}


def peer(python, name, signals, sfreq, script="oscillation_peers.py"):
    """Return what a peer in that script makes of these signals."""
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(path := Path(scratch, "signals.npz"), signals=signals, sfreq=sfreq)
        command = [python, Path(__file__).with_name(script), name, path]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def run_parts(description, *functions):
    """Call each function with an empty folder and the peers' Python."""
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--peers", default=".venv/peers/bin/python", help="a Python with peers.txt")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    for name in arguments.only:
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["CORTISCOPE_CACHE"] = str(Path(scratch, "cache"))
            parts[name](Path(scratch), arguments.peers)
