"""What lost electrodes cost on held-out people, and what a repair costs in time.

A third of the people are held out at a time, with windows that do not overlap, and only they lose
electrodes. The pairs are mostly hard cases, since their electrodes would stand in for each other.
The order of adhd's channels is uncertain.
"""

import itertools
import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from common import dataset, run_parts, train

import cortiscope
from cortiscope.io.samples import from_array
from cortiscope.studies import planning
from cortiscope.studies.cohort import cut
from cortiscope.studies.data import ManifestData
from cortiscope.studies.montage import Montage
from cortiscope.studies.reconstruction import assumed_repair
from decoders.auto import AutoModel
from decoders.folds import scoring_split
from decoders.inference import decode
from decoders.networks.envelope.model import EnvelopeModel
from decoders.presets import BafModel, CovarianceModel
from decoders.statistics.scores import scores, subject_means
from decoders.training import Schedule, Training
from decoders.validation import fit_repairs, with_repair

MODELS = {
    "baf": BafModel,
    "covariance": CovarianceModel,
    "auto": AutoModel,
    "envelope": EnvelopeModel,
}
CHAINS = ["Fp1 F7 T3 T5 O1", "Fp2 F8 T4 T6 O2", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fz Cz Pz"]
BANANA = [pair for chain in CHAINS for pair in itertools.pairwise(chain.split())]
ELECTRODES = sorted({name for pair in BANANA for name in pair})
# Neighbours and mirror images, which would otherwise stand in for each other, and the rim.
TWO = ["O1 O2", "Fp1 Fp2", "T3 T5", "Fz Cz", "T4 F8"]
ONE = ["Pz", "Fz", "T5"]
HALF = ["Fp1", "Fp2", "T3", "T4", "C3", "C4", "O1", "O2", "Fz", "Pz"]


def losses_of(pipeline):
    """Return what a predictor's inputs lack, for each recording that a clinic may bring."""

    def loss(names):
        recording = from_array("", np.zeros((len(names), 8)), 500, names, ["eeg"] * len(names))
        return Montage(pipeline, recording, repair=assumed_repair(pipeline)).loss(())

    def without(names):
        return loss([name for name in ELECTRODES if name not in names.split()])

    assert loss([f"{name}-Cz" for name in ELECTRODES if name != "Cz"]) is None
    return {
        **{f"no {names}": without(names) for names in [*TWO, *ONE]},
        "double banana": loss(["-".join(pair) for pair in BANANA]),
        "ten electrodes": loss(HALF),
    }


def lacking(examples, loss):
    """What is unknown is projected out, so the samples need not be spoilt."""
    windows = examples.windows.with_losses([loss] * len(examples.labels))
    return replace(examples, windows=windows, grid=None)


def compare(study_name, model_name, folds=3):
    """`retrained` is a model that never had the lost part, which shows what that part held."""
    kinds = ["fitted"]
    if model_name in ("baf", "covariance"):
        kinds += ["mean alone", "splines", "retrained"]
    data = ManifestData(path=dataset(study_name) / "manifest.csv", hop=4)
    model = MODELS[model_name]()
    with warnings.catch_warnings(action="ignore"):
        study = data.study()
        classes = sorted({event.label for row in study.rows for event in row.events})
        pipeline = planning.plan_pipeline(study, data, model)
        examples = cut(study, pipeline, classes, False).examples
    examples = examples.subset(np.flatnonzero(examples.windows.intact))
    fit = partial(model.fit, training=Training(Schedule(max_epochs=8)))
    losses, count = losses_of(pipeline), len(examples.labels)
    whole = np.empty((count, 2))
    outputs = {(name, kind): whole.copy() for name in losses for kind in kinds}
    for fold in scoring_split(examples.metadata, examples.labels, folds, seed=0).folds:
        decoder, held_out = fit(examples.training_part(fold), 0), examples.subset(fold.test)
        fitted = fit_repairs(examples.training_part(fold))
        repairs = {
            "fitted": fitted,
            "mean alone": [replace(repair, residual=0.0) for repair in fitted],
            "splines": [None] * len(fitted),
        }
        held_out = replace(held_out, grid=None)
        whole[fold.test] = decode(decoder, held_out).outputs
        for name, kind in outputs:
            if kind == "retrained":
                repaired = with_repair(fit)(lacking(examples.training_part(fold), losses[name]), 0)
            else:
                repaired = decoder.with_repairs(repairs[kind])
            outputs[name, kind][fold.test] = decode(repaired, lacking(held_out, losses[name]))[0]

    def auc(values):
        first = slice(None)
        if examples.one_label_each:
            values, first = subject_means(values, examples.metadata.subject)
        return scores(examples.labels[first], values)["auc"]

    print(f"{study_name}, {model_name}: AUC {auc(whole):.3f} with every electrode.")
    print(f"  The change in AUC (and mean change in probability) with: {', '.join(kinds)}")
    for name in losses:
        changes = (
            f"{auc(values) - auc(whole):+.3f} ({np.abs(values - whole).mean():.3f})"
            for values in (outputs[name, kind] for kind in kinds)
        )
        print(f"  {name:16}", *changes, flush=True)


def eegmat(*_):
    for model in MODELS:
        compare("eegmat", model)


def adhd(*_):
    for model in MODELS:
        compare("adhd", model)


def references(*_):
    """How often the first window tells a reference at Cz from a dead electrode."""
    for study in ("eegmat", "adhd"):
        found = {}
        for path in sorted(dataset(study).glob("*.edf")):
            with warnings.catch_warnings(action="ignore"):
                samples = cortiscope.read(path).derived(ELECTRODES).get_data(0, 4)
                sfreq = samples.shape[1] / 4
            recording = from_array("", samples, sfreq, ELECTRODES, ["eeg"] * len(ELECTRODES))
            if not found:
                data = ManifestData(path=dataset(study) / "manifest.csv")
                with warnings.catch_warnings(action="ignore"):
                    pipeline = planning.plan_pipeline(data.study(), data, BafModel())
            montage = Montage(pipeline, recording, repair=assumed_repair(pipeline))
            cases = {"Cz is the reference": [samples - samples[ELECTRODES.index("Cz")]]}
            for row, name in enumerate(ELECTRODES):
                dead = samples * (np.arange(len(samples)) != row)[:, np.newaxis]
                cases.setdefault(f"{'Cz' if name == 'Cz' else 'another'} is dead", []).append(dead)
            for case, openings in cases.items():
                taken = [montage.as_referenced_in(each).reference_rows for each in openings]
                found.setdefault(case, []).extend(map(bool, taken))
        for case, taken in found.items():
            print(f"{study}, {case}: taken for the reference in {sum(taken)} of {len(taken)}")


def speed(folder, _):
    train(folder / "run", "model=baf", manifest=dataset("eegmat") / "manifest.csv")
    predictor = cortiscope.load(folder / "run/predictor.zip")
    samples = cortiscope.read(dataset("eegmat") / "Subject00_1.edf").derived(ELECTRODES)
    samples = samples.get_data(0, 170)
    dead = samples * ~np.isin(ELECTRODES, ["O1", "T5"])[:, np.newaxis]
    for name, signal in {"every electrode": samples, "two dead electrodes": dead}.items():
        recording = from_array("", signal, 500, ELECTRODES, ["eeg"] * len(ELECTRODES))
        seconds = []
        for _ in range(7):
            began = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                windows = len(predictor.predict(recording))
            seconds.append(time.process_time() - began)
        print(f"{name}: {1000 * min(seconds) / windows:.2f} ms of CPU for each window")


if __name__ == "__main__":
    run_parts(__doc__, eegmat, adhd, references, speed)
