"""What adapting a predictor to one person gains, on their later signal."""

import contextlib
import io
import json

import numpy as np
from common import dataset, run_parts

import cortiscope
from cortiscope.cli.main import main
from cortiscope.predictor.lookup import predictor_files

FISTS = {"T1": "left", "T2": "right"}


def command(*words):
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as log,
    ):
        assert main([str(word) for word in words]) == 0, log.getvalue()


def manifest(path, header, rows):
    path.write_text("\n".join([header, *rows]))
    return path


def general(folder, study, *settings):
    data = ("data=manifest", f"data.path={study}", "split.folds=2", "shuffles=0")
    command(
        "train",
        "model=baf",
        *data,
        *settings,
        f"out={folder / 'run'}",
        "tracking=none",
        "overwrite=true",
    )
    command("library", "--library", folder / "library", "add", folder / "run", "--name=general")


def scored(folder, person, first, later):
    """Return the AUC and balanced accuracy before and after."""
    library = folder / "library"
    scores = []
    command("library", "--library", library, "adapt", "general", "--person", person, *first)
    for path in predictor_files(["general", f"general@{person}"], library).values():
        data = ("data=manifest", f"data.path={later}", f"out={folder / 'scores'}")
        command("evaluate", f"predictor={path}", *data, "tracking=none", "overwrite=true")
        metrics = json.loads((folder / "scores" / "metrics.json").read_text())
        scores += [metrics["auc"], metrics["balanced_accuracy"]]
    return scores


def show(name, scores):
    print(name, *(f"{mean:.2f}" for mean in np.mean(scores, axis=0)), sep=" | ", flush=True)


def eegmat(folder, _):
    def rows(people, start, stop):
        return [
            f"{dataset('eegmat')}/Subject{person:02}_{run}.edf,S{person},{label},{start},{stop}"
            for person in people
            for run, label in ((1, "rest"), (2, "arithmetic"))
        ]

    header, scores = "path,subject,label,start,stop", []
    general(folder, manifest(folder / "train.csv", header, rows(range(0, 20, 2), 0, -2)))
    for person in range(20, 36, 2):
        first = manifest(folder / "first.csv", header, rows([person], 0, 20))
        later = manifest(folder / "later.csv", header, rows([person], 30, -2))
        scores.append(scored(folder, f"S{person}", ["--manifest", first], later))
    show("eegmat", scores)


def eegmmidb(folder, _):
    def listing(name, person, runs):
        rows = []
        for run in runs:
            path = dataset("eegmmidb") / f"S{person:03}R{run:02}.edf"
            marks = [mark for mark in cortiscope.read(path).annotations if mark.label in FISTS]
            events = [f"{mark.onset + 0.5}\t3.5\t{FISTS[mark.label]}" for mark in marks]
            manifest(folder / f"{path.stem}.tsv", "onset\tduration\ttrial_type", events)
            rows.append(f"{path},S{person},{(run + 1) // 4},{path.stem}.tsv")
        return manifest(folder / name, "path,subject,session,events", rows)

    scores = []
    for person in (1, 2):
        study = listing("train.csv", 3 - person, (3, 4, 7, 8, 11, 12))
        general(
            folder,
            study,
            "data.window=2",
            "data.hop=0.5",
            "data.channels=[C3,C4,Cz,Fc3,Fc4,Cp3,Cp4]",
        )
        first, later = listing("a.csv", person, (3, 4)), listing("b.csv", person, (7, 8, 11, 12))
        scores.append(scored(folder, f"S{person}", ["--manifest", first], later))
    show("eegmmidb", scores)


if __name__ == "__main__":
    print("Data | AUC | Balanced accuracy | Adapted: AUC | Balanced accuracy")
    run_parts(__doc__, eegmat, eegmmidb)
