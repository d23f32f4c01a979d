"""`model=oscillations`: on simulated animals with and without a difference, and on eegmat."""

import numpy as np
from common import dataset, run_parts, train


def genotype(folder, _):
    for effect, seeds in ((1, 10), (0, 20)):
        settings = ("experiment=genotype", "permutations=39", f"data.effect={effect}")
        runs = [
            train(folder / f"{effect}-{own}", *settings, f"data.seed={own}") for own in range(seeds)
        ]
        auc = [own["auc"] for own in runs]
        print(
            f"Simulated, effect {effect}, {seeds} cohorts: AUC {np.mean(auc):.2f} ({min(auc):.2f} "
            f"to {max(auc):.2f}), band power "
            f"{np.mean([own['baseline']['auc'] for own in runs]):.2f}; p <= 0.05 in "
            f"{sum(own['permutation']['p_value'] <= 0.05 for own in runs)}; a descriptor differs "
            f"in {sum(bool(own['descriptors']['differing']) for own in runs)}",
            flush=True,
        )


def eegmat(folder, _):
    for detector in ("peaks", "cyclic"):
        for joined in ("false", "true"):
            settings = (
                "model=oscillations",
                f"model.detector={detector}",
                f"model.with_baf={joined}",
            )
            run = train(
                folder / f"{detector}-{joined}",
                *settings,
                manifest=dataset("eegmat") / "manifest.csv",
            )
            print(
                *settings,
                f"AUC {run['auc']:.3f}, band power {run['baseline']['auc']:.3f}, "
                f"{run['seconds']:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    run_parts(__doc__, genotype, eegmat)
