"""The envelope network on real recordings, beside its start, band power, CSP and EEGNet.

The start is the network with `trainer.max_epochs=0`. On eegmat every fold keeps its start, and the
pooled AUC differs only because each fold scales its logits by what three held-out people suggest.
Each person of eegmmidb has 90 trials, executed and imagined; a window runs from 0.5 to 3.5 s after
the cue, and each pair of runs is a fold. EEGNet has its default sizes at 128 Hz.
"""

import time
from functools import partial

import numpy as np
from common import dataset, run_parts, train

import cortiscope
from cortiscope.studies.cohort import cut
from cortiscope.studies.data import ManifestData
from cortiscope.studies.planning import plan_pipeline
from cortiscope.studies.simulate.data import SimulatedMovement
from decoders.folds import scoring_split, split
from decoders.networks.envelope.model import EnvelopeModel
from decoders.presets import BandPowerModel
from decoders.statistics.scores import scores, subject_means
from decoders.training import Schedule, Training
from decoders.validation import cross_validate

FISTS = {"T1": "left", "T2": "right"}
TASKS = {
    "eegmat": {},
    "anaesthesia": {"window": 8.0, "hop": 5.0, "continuous": True},
    "adhd": {"hop": 4.0},
    "epilepsy-rest": {"hop": 4.0},
}


def shown(name, out, *settings, manifest):
    """The networks on shuffled labels change no figure here, so none is trained."""
    metrics = train(out, "model=envelope", "shuffles=0", *settings, manifest=manifest)
    key = "auc" if "auc" in metrics else "correlation"
    low, high = metrics["intervals"][key]
    print(
        f"{name}: {key} {metrics[key]:.3f} ({low:.2f} to {high:.2f}), band power "
        f"{metrics['baseline'][key]:.3f}, flags {metrics['flags']}; leading branches:",
        *(f"{row['channel']} {row['peak']:.0f} Hz" for row in metrics["branches"][:3]),
        flush=True,
    )
    return metrics[key]


def eegmat(folder, _):
    manifest = dataset("eegmat") / "manifest.csv"
    settings = (
        "seed=0",
        "seed=1",
        "seed=2",
        "data.bandstop=[[0,7],[15,inf]]",
        "calibration=subject",
    )
    for number, setting in enumerate(settings):
        shown(f"eegmat, {setting}", folder / f"{number}", setting, manifest=manifest)


def eegnet(*_):
    """Time the cross-validation alone. Both get the same windows, folds and `trainer` settings."""
    from peer_networks import EEGNet

    data = ManifestData(path=str(dataset("eegmat") / "manifest.csv"))
    study = data.study()
    classes = sorted({row.events[0].label for row in study.rows})
    for model in (EnvelopeModel(), EEGNet()):
        examples = cut(study, plan_pipeline(study, data, model), classes, False).examples
        folds = split(examples.metadata, examples.labels, 6, 0).folds
        began = time.process_time()
        outputs, decoders, _ = cross_validate(model.fit, examples, folds, 0)
        kept = [decoder.members[0].head.record.curves[0].kept for decoder in decoders]
        print(
            f"eegmat, {type(model).__name__}: AUC {scores(examples.labels, outputs)['auc']:.3f} in "
            f"{time.process_time() - began:.0f} s of CPU, with {kept} epochs",
            flush=True,
        )


def compared(name, data, folds=6, csp=False):
    """Print the score and the CPU time of the network, its start and band power, on like folds."""
    study = data.study()
    classes = study.targets or sorted({event.label for row in study.rows for event in row.events})
    start = partial(EnvelopeModel().fit, training=Training(Schedule(max_epochs=0)))
    for model, fits in (
        (EnvelopeModel(), {"trained": EnvelopeModel().fit, "start": start}),
        (BandPowerModel(), {"band power": BandPowerModel().fit}),
    ):
        examples = cut(study, plan_pipeline(study, data, model), classes, False).examples
        parts = scoring_split(examples.metadata, examples.strata, folds, 0).folds
        for kind, fit in fits.items():
            began = time.process_time()
            outputs, decoders, _ = cross_validate(fit, examples, parts, 0)
            seconds = time.process_time() - began
            kept = [getattr(decoder.members[0].head, "epochs", 0) for decoder in decoders]
            score = score_of(examples, outputs)
            print(f"{name}, {kind}: {score:.3f} in {seconds:.0f} s, epochs {kept}", flush=True)
    if csp:
        print(f"{name}, CSP: {score_of(examples, csp_outputs(examples, parts)):.3f}", flush=True)


def score_of(examples, outputs):
    """The correlation within people, or the AUC, by person where each has one label."""
    labels, subjects = examples.labels, examples.metadata.subject
    if examples.continuous:
        return scores(labels, outputs, subjects)["correlation"]
    if examples.one_label_each:
        outputs, first = subject_means(outputs, subjects)
        labels = labels[first]
    return scores(labels, outputs)["auc"]


def csp_outputs(examples, folds):
    """MNE's CSP at 8 to 30 Hz, with 6 components and a shrunk linear discriminant."""
    import mne
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.model_selection import cross_val_predict
    from sklearn.pipeline import make_pipeline

    mne.set_log_level("error")
    windows = examples.windows[:].astype(float)
    windows = mne.filter.filter_data(windows, examples.sampling.sfreq, 8, 30, method="iir")
    discriminant = LinearDiscriminantAnalysis("lsqr", shrinkage="auto")
    model = make_pipeline(mne.decoding.CSP(6, reg="ledoit_wolf"), discriminant)
    return cross_val_predict(model, windows, examples.labels, cv=folds, method="predict_proba")


def tasks(*_):
    compared("simulated movement", SimulatedMovement(continuous=True, window=1.0, hop=0.1), 3)
    for name, settings in TASKS.items():
        compared(name, ManifestData(path=str(dataset(name) / "manifest.csv"), **settings))


def eegmmidb(folder, _):
    for subject in (1, 2):
        lines = ["path,subject,session,events"]
        for run in (3, 4, 7, 8, 11, 12):
            path = dataset("eegmmidb") / f"S{subject:03}R{run:02}.edf"
            marks = [mark for mark in cortiscope.read(path).annotations if mark.label in FISTS]
            events = [f"{mark.onset + 0.5}\t3\t{FISTS[mark.label]}" for mark in marks]
            (folder / f"{run}.tsv").write_text("\n".join(["onset\tduration\ttrial_type", *events]))
            lines.append(f"{path},{subject},{(run + 1) // 4},{run}.tsv")
        (manifest := folder / "fists.csv").write_text("\n".join(lines))
        data = ManifestData(path=str(manifest), window=3.0)
        compared(f"eegmmidb, person {subject}", data, csp=True)


def paper(*_):
    """The published network beside ours and band power, on 3 blocks of the simulated grid."""
    data = SimulatedMovement(continuous=True, window=1.0, hop=0.1)
    study = data.study()
    for model in (EnvelopeModel(preset="paper"), EnvelopeModel(), BandPowerModel()):
        examples = cut(study, plan_pipeline(study, data, model), study.targets, False).examples
        folds = split(examples.metadata, examples.strata, 3, 0).folds
        outputs = cross_validate(model.fit, examples, folds, 0).outputs
        print(
            f"{model}: r = {np.corrcoef(outputs[:, 0], examples.labels[:, 0])[0, 1]:.2f}",
            flush=True,
        )


def gripforce(folder, _):
    path = next(dataset("ecog-gripforce").rglob("*.vhdr"))
    (manifest := folder / "grip.csv").write_text(f"path,subject,target\n{path},1,MOV_RIGHT")
    shown("ecog-gripforce", folder / "grip", "experiment=kinematics", manifest=manifest)


if __name__ == "__main__":
    run_parts(__doc__, tasks, eegmat, eegnet, eegmmidb, paper, gripforce)
