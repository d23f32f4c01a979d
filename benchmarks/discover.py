"""Discovered states' agreement with the truth, beside k-means on band power in the same windows.

k-means is given the true number of states, and discovery is not. CORTISCOPE_DATA names the folder
that holds eegmmidb/ and eegmat/.
"""

import warnings

import numpy as np
from common import dataset, run_parts
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from cortiscope.studies import planning
from cortiscope.studies.cohort import cut
from cortiscope.studies.data import ManifestData
from cortiscope.studies.simulate.data import SimulatedChain
from cortiscope.training.states import labels_of
from decoders.presets import BafModel
from decoders.states.discovery import Discovery, band_power_states, fit_bafs
from features.arrays import standardised
from features.bandpower import BandPower

HEADER = (
    "Data | True states | Found | Distinct | Agreement | k-means | k-means, each person centred"
)
SEEDS = range(100, 103)
CHAINS = {
    "3 states": {},
    "5 states": {"states": 5},
    "3 states, half the effect": {"effect": 0.5},
    "3 states, one person for 10 min": {"subjects": 1, "seconds": 600.0},
}


def discovered(data):
    """Return what a run would find, without its folds and predictor; and the windows' labels."""
    with warnings.catch_warnings(action="ignore"):
        study, model = data.any_study(), BafModel()
        bare = study.unlabelled()
        pipeline = planning.plan_pipeline(bare, data, model)
        cohort = cut(bare, pipeline, [""], calibrated=False)
    examples = cohort.examples
    states = Discovery(pipeline.hop, scalp=True).find(
        fit_bafs(model, examples, 0), examples, None, 8, 0
    )
    return states, examples, labels_of(study, bare, cohort, pipeline.window)


def compared(data):
    states, examples, labels = discovered(data)
    known, count = labels != "", len(set(labels) - {""})
    power = BandPower(examples.sampling.sfreq, examples.sampling.max_frequency)(examples.windows)
    plain = KMeans(count, n_init=10, random_state=0).fit_predict(
        standardised(power.reshape(len(power), -1))
    )
    paths = (states.path, plain, band_power_states(examples, count, 0)[0])
    scores = [adjusted_rand_score(labels[known], path[known]) for path in paths]
    return count, states.posterior.shape[1], states.candidates.distinct.any(), *scores


def show(name, rows):
    true, discovered, distinct, *scores = np.array(rows, dtype=float).T
    counts = (", ".join(f"{count:.0f}" for count in column) for column in (true, discovered))
    cells = [*counts, f"{distinct.sum():.0f} of {len(rows)}", *(f"{s.mean():.2f}" for s in scores)]
    print(name, *cells, sep=" | ", flush=True)


def real(folder, _):
    print(HEADER)
    for people in ([1, 2], [1], [2]):
        rows = [
            f"{dataset('eegmmidb')}/S{person:03d}R{run:02d}.edf,{person},{label}"
            for person in people
            for run, label in ((1, "open"), (2, "closed"))
        ]
        (folder / "eyes.csv").write_text("\n".join(["path,subject,label", *rows]))
        show(f"eegmmidb, subjects {people}", [compared(ManifestData(path=folder / "eyes.csv"))])
    show("eegmat", [compared(ManifestData(path=dataset("eegmat") / "manifest.csv"))])


def chains(*_):
    print(HEADER)
    for name, changes in CHAINS.items():
        settings = {"subjects": 6, "seconds": 240.0} | changes
        show(f"Simulated, {name}", [compared(SimulatedChain(**settings, seed=s)) for s in SEEDS])


def short(*_):
    """How often little signal is said to show distinct states, when it has none and when it has."""
    for states, subjects, count in ((1, 1, 40), (1, 4, 20), (2, 1, 20)):
        cohorts = (
            SimulatedChain(subjects=subjects, seconds=120.0, states=states, seed=200 + seed)
            for seed in range(count)
        )
        distinct = sum(discovered(cohort)[0].candidates.distinct.any() for cohort in cohorts)
        print(f"{states} state(s), {subjects} × 2 min: distinct in {distinct} of {count}")


if __name__ == "__main__":
    run_parts(__doc__, real, chains, short)
