"""`model=speech` beside high-gamma power. The brain signals are simulated, and fsdd real."""

import subprocess

import numpy as np
import pandas as pd
from common import CORTISCOPE, dataset, run_parts, train
from scipy import signal
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cortiscope.runs.data import SimulatedSpeech

LEVELS = ((0.25, 0.7), (0.5, 0.7), (1, 0.7), (2, 0.7), (0.5, 0))


def independent(out, **settings):
    """The baseline again, on the run's folds, but with none of cortiscope's code."""
    x = SimulatedSpeech(**settings).study().recordings[0].get_data()
    x = signal.sosfiltfilt(signal.butter(4, (70, 145), "bandpass", fs=1000, output="sos"), x) ** 2
    table = pd.read_csv(out / "predictions.csv")
    firsts = (table["onset"] * 1000).round().astype(int) - 300
    bins = np.log([x[:, own : own + 975].reshape(-1, 75).mean(axis=1) for own in firsts])
    right = 0
    for _, held in table.groupby("fold"):
        rest = table.drop(held.index)
        tuned = LogisticRegressionCV(
            Cs=np.geomspace(1e-3, 10, 9),
            l1_ratios=(0,),
            scoring="accuracy",
            max_iter=1000,
            use_legacy_attributes=False,
        )
        model = make_pipeline(StandardScaler(), tuned).fit(bins[rest.index], rest["label"])
        right += (model.predict(bins[held.index]) == held["label"]).sum()
    return right / len(table)


def described(run):
    sound, found = run["sound"], run["asynchronous"]
    return (
        f"accuracy {run['accuracy']:.3f}, baseline {run['baseline']['accuracy']:.3f}; mel r "
        f"{sound['correlation']:.2f}, in speech {sound['correlation_in_speech']:.2f}; precision "
        f"{found['precision']:.2f}, recall {found['recall']:.2f}, {found['false_per_minute']:.1f} "
        f"false a minute, delay {found['delay']:.2f} s; flags {run['flags'] + run['confounds']}; "
        f"{run['seconds']:.0f} s, {run['gigabytes']:.2f} GB"
    )


def digits(folder, _):
    for noise, spread in LEVELS:
        data = {"sounds": str(dataset("fsdd")), "repetitions": 50, "noise": noise, "spread": spread}
        settings = (f"data.{key}={value}" for key, value in data.items())
        run = train(
            out := folder / f"{noise}-{spread}", "experiment=words", "shuffles=0", *settings
        )
        print(
            f"Noise {noise}, spread {spread}: {described(run)}; scikit-learn's own baseline "
            f"{independent(out, **data):.3f}",
            flush=True,
        )


def ten_minutes(folder, _):
    settings = ("experiment=words", f"data.sounds={dataset('fsdd')}", "data.repetitions=36")
    print("Ten minutes:", described(train(folder / "ten", *settings)), flush=True)


def default(folder, _):
    print("The default run:", described(train(folder / "default", "experiment=words")), flush=True)


def shuffled(folder, _):
    run = train(folder / "run", "experiment=words", "split.folds=3", "shuffles=0", "permutations=5")
    print("AUC with shuffled words:", np.round(run["permutation"]["null_auc"], 3), flush=True)


def sweeps(folder, _):
    for name in ("front_ends", "representations", "causality", "electrodes"):
        settings = (f"sweep={name}", f"out={folder / name}", "split.folds=3", "shuffles=0")
        command = [CORTISCOPE, "train", "experiment=words", "tracking=none", *settings]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        print(said[said.index("\nJob ") :], flush=True)


if __name__ == "__main__":
    run_parts(__doc__, default, ten_minutes, digits, shuffled, sweeps)
