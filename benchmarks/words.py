"""`model=speech` beside high-gamma power, on simulated brain signals; and a real confound.

The simulator is driven by the real speech of fsdd, and its sources lead the sound by 50 to 200 ms.
So a window that ends at a word's onset holds only its first sound, and no planning of it. Folds are
blocks of time. The second baseline is written with SciPy and scikit-learn alone.
"""

import numpy as np
import pandas as pd
from common import dataset, run_parts, train
from scipy import signal
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cortiscope.studies.simulate.data import SimulatedSpeech

NOISE = (0.25, 2)


def independent(out, **settings):
    """The baseline again, on the run's folds, but with none of cortiscope's code."""
    x = SimulatedSpeech(**settings).study().recordings[0].get_data()
    x = signal.sosfiltfilt(signal.butter(4, (70, 145), "bandpass", fs=1000, output="sos"), x) ** 2
    table = pd.read_csv(out / "predictions.csv")
    firsts = (table["onset"] * 1000).round().astype(int) - 300
    bins = np.log([x[:, first : first + 975].reshape(-1, 75).mean(axis=1) for first in firsts])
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
    sound, spotting = run["sound"], run["asynchronous"]
    return (
        f"accuracy {run['accuracy']:.3f}, baseline {run['baseline']['accuracy']:.3f}; mel r "
        f"{sound['correlation']:.2f}, in speech {sound['correlation_in_speech']:.2f}; precision "
        f"{spotting['precision']:.2f}, recall {spotting['recall']:.2f}, "
        f"{spotting['false_per_minute']:.1f} false a minute, delay {spotting['delay']:.2f} s; "
        f"flags {run['flags'] + run['confounds']}; {run['seconds']:.0f} s, "
        f"{run['gigabytes']:.2f} GB"
    )


def digits(folder, _):
    for noise in NOISE:
        data = {"sounds": str(dataset("fsdd")), "repetitions": 50, "noise": noise}
        settings = (f"data.{key}={value}" for key, value in data.items())
        run = train(out := folder / f"{noise}", "experiment=words", "shuffles=0", *settings)
        print(
            f"Noise {noise}: {described(run)}; scikit-learn's own baseline "
            f"{independent(out, **data):.3f}",
            flush=True,
        )


def causal(folder, _):
    """The default window beside one that ends at the word's onset."""
    data = (f"data.sounds={dataset('fsdd')}", "data.repetitions=18", "data.noise=0.25")
    for lead in (0.3, 1):
        settings = (*data, "split.folds=3", "shuffles=0", f"words.lead={lead}")
        run = train(folder / f"{lead}", "experiment=words", *settings)
        print(
            f"Ending {run['seconds_after_onset']:g} s after the onset: {described(run)}", flush=True
        )


def ten_minutes(folder, _):
    """A whole run with the defaults, which include a noise of 1."""
    settings = ("experiment=words", f"data.sounds={dataset('fsdd')}", "data.repetitions=36")
    print("Ten minutes:", described(train(folder / "ten", *settings)), flush=True)


def confound(folder, _):
    """Facial EMG with each word in its own file. The check is the same with any model."""
    rows = ["path,subject,events,sfreq,unit"]
    for path in sorted(dataset("emg-words").glob("*.csv.gz")):
        table, name = pd.read_csv(path), path.name.partition(".")[0]
        np.save(folder / f"{name}.npy", table.iloc[:, 1:5].to_numpy().T)
        runs = table.groupby((table["WORD"] != table["WORD"].shift()).cumsum())["WORD"]
        events = [
            (rows_of_word.index[0] / 250, len(rows_of_word) / 250, rows_of_word.iloc[0])
            for _, rows_of_word in runs
        ]
        marks = pd.DataFrame(events, columns=["onset", "duration", "trial_type"])
        marks.to_csv(folder / f"{name}.tsv", sep="\t", index=False)
        rows.append(f"{name}.npy,P,{name}.tsv,250,uV")
    (manifest := folder / "emg.csv").write_text("\n".join(rows))
    run = train(folder / "run", "experiment=words", "model=baf", manifest=manifest)
    check = run["checks"]["silences"]
    print(
        f"emg-words: accuracy {run['accuracy']:.2f}, chance {check['chance']:.2f}; from the "
        f"silences {check['balanced_accuracy']:.2f}, flagged {check['flagged']}"
    )


if __name__ == "__main__":
    run_parts(__doc__, digits, causal, ten_minutes, confound)
