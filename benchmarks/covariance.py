"""`model=covariance` beside pyRiemann's filter-bank tangent space, on the same folds.

Both have windows of 4 s and 6 folds by subject. The peer is OAS covariances in five bands and a
logistic regression that is tuned on held-out people. Times are the CPU time of the cross-
validation. The peer recentres each person once, and cortiscope in every fold.
"""

import time
import warnings

import numpy as np
from common import dataset, run_parts
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from pyriemann.transfer import TLCenter, encode_domains
from scipy import signal
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedGroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cortiscope.studies import planning
from cortiscope.studies.cohort import cut
from cortiscope.studies.data import ManifestData
from decoders.folds import scoring_split
from decoders.presets import CovarianceModel
from decoders.statistics.scores import scores, subject_means
from decoders.validation import cross_validate

BANDS = [(1, 4), (4, 8), (8, 13), (13, 30), (30, 45)]


def tangent_space(examples, folds):
    """Return the peer's held-out probabilities, and the CPU seconds that its filters took."""
    windows, labels, subjects = examples.windows[:], examples.labels, examples.metadata.subject
    banks, filtering = [], 0.0
    for band in BANDS:
        began = time.process_time()
        sections = signal.butter(4, band, "bandpass", fs=examples.sampling.sfreq, output="sos")
        filtered = signal.sosfiltfilt(sections, windows)
        filtering += time.process_time() - began
        matrices = Covariances("oas").transform(filtered)
        if examples.calibrated:
            _, domains = encode_domains(matrices, labels, subjects)
            matrices = TLCenter(str(subjects[0])).fit_transform(matrices, domains)
        banks.append(matrices)
    search = GridSearchCV(
        make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced", max_iter=1000)),
        {"logisticregression__C": [1e-4, 1e-3, 1e-2, 1]},
        cv=StratifiedGroupKFold(3),
        scoring="roc_auc",
    )
    outputs = np.empty((len(labels), 2))
    for train, test in folds:
        vectors = np.hstack([TangentSpace().fit(bank[train]).transform(bank) for bank in banks])
        search.fit(vectors[train], labels[train], groups=subjects[train])
        outputs[test] = search.predict_proba(vectors[test])
    return outputs, filtering


def compare(name, calibrated=False, hop=4.0):
    data, model = ManifestData(path=dataset(name) / "manifest.csv", hop=hop), CovarianceModel()
    with warnings.catch_warnings(action="ignore"):
        study = data.study()
        classes = sorted({event.label for row in study.rows for event in row.events})
        pipeline = planning.plan_pipeline(study, data, model)
        examples = cut(study, pipeline, classes, calibrated).examples
    folds = scoring_split(examples.metadata, examples.labels, 6, seed=0).folds

    def auc(outputs):
        first = slice(None)
        if examples.one_label_each:
            outputs, first = subject_means(outputs, examples.metadata.subject)
        return scores(examples.labels[first], outputs)["auc"]

    began = time.process_time()
    ours = cross_validate(model.fit, examples, folds, 0).outputs
    seconds, began = time.process_time() - began, time.process_time()
    theirs, filtering = tangent_space(examples, folds)
    peer_seconds = time.process_time() - began
    title = f"{name}, recentred" if calibrated else name
    print(
        f"{title}: AUC {auc(ours):.3f}, pyRiemann {auc(theirs):.3f}; "
        f"{seconds:.0f} s of CPU, {peer_seconds / seconds:.1f} times as fast "
        f"({(peer_seconds - filtering) / seconds:.1f} without the peer's filters)",
        flush=True,
    )


def new_people(*_):
    compare("eegmat", hop=2.0)
    compare("adhd")
    compare("epilepsy-rest")


def recentred(*_):
    compare("eegmat", calibrated=True, hop=2.0)


if __name__ == "__main__":
    run_parts(__doc__, new_people, recentred)
