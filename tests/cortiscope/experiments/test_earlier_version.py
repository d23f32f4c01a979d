"""A sweep and its checkpoints go on only if their hashes are still those of version 0.1."""

import json
from pathlib import Path

import numpy as np

from tests.helpers import write_manifest

NETWORK = ("model=envelope", "model.branches=2", "model.max_frequency=20", "shuffles=0")


def test_the_same_study_and_settings_have_the_same_hashes(train, tmp_path, undrawn, unexported):
    noise, lines = np.random.RandomState(0), ["path,subject,label,sfreq,unit"]
    for subject in "AB":
        for label in ("rest", "task"):
            np.save(f"{subject}{label}.npy", noise.randint(-50, 50, (2, 2560)).astype("<i2"))
            lines.append(f"{subject}{label}.npy,{subject},{label},128,uV")

    train(write_manifest(tmp_path, *lines), "-m", *NETWORK, "trainer.max_epochs=0", "seed=1")

    (job,) = json.loads(Path("run/sweep.json").read_text())["jobs"]
    keys = {path.name[:10] for path in Path("run/0/checkpoints").iterdir()}
    assert (job["data"][:16], keys) == ("3d7b586398f2aa94", {"78b070396d"})
