"""False findings: simulated studies with nothing to find, and with a planted effect.

Each person's features have an offset of their own, and so has each of their recordings, as in real
EEG. The folds, scores and verdict are those of a run; the model is a ridge regression on 2 or 40
features, which is quick enough for thousands of studies.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from common import run_parts
from scipy.signal import lfilter
from scipy.special import softmax

from cortiscope.studies.cohort import Cohort
from cortiscope.studies.protocols import personal_split
from cortiscope.studies.splitting import outer_split
from cortiscope.training.class_results import ClassResult
from cortiscope.training.target_results import TargetResult
from decoders.decoder import Decoder, Member
from decoders.examples import Examples
from decoders.folds import NEW_SESSIONS, NEW_SUBJECTS, WITHIN_SUBJECT, WindowMetadata
from decoders.preprocessing import Sampling
from decoders.validation import cross_validate
from decoders.windows import SlidingWindows

WINDOWS = 12
PEOPLE = (4, 6, 8, 12, 24, 60)
DESIGNS = (
    "one label each",
    "one of three labels each",
    "both labels each",
    "unequal shares",
    "litters",
    "target",
)


@dataclass
class Ridge:
    mean: np.ndarray
    weights: np.ndarray
    intercept: np.ndarray
    continuous: bool

    def __call__(self, windows):
        return windows[:][:, :, 0]

    def predict(self, features):
        scores = (features - self.mean) @ self.weights + self.intercept
        return scores if self.continuous else softmax(scores, axis=1)


def fit_ridge(examples, seed):
    """Each class counts equally, as in the heads."""
    x, y = examples.windows[:][:, :, 0], examples.labels
    shares = np.full(len(x), 1 / len(x))
    if not examples.continuous:
        shares = 1 / np.bincount(y)[y] / len(examples.classes)
        y = np.eye(len(examples.classes))[y]
    mean, intercept = shares @ x, shares @ y
    weighted = (x - mean).T * shares
    weights = np.linalg.solve(weighted @ (x - mean) + 3 * np.eye(x.shape[1]), weighted @ y)
    ridge = Ridge(mean, weights, intercept, examples.continuous)
    return Decoder([Member(ridge, ridge)])


def labels_of(rng, design, people):
    """Return (people, recordings) of classes. Relatives in a litter share theirs."""
    if design == "both labels each":
        return np.tile([0, 1], (people, 1))
    if design == "three sessions":
        return np.tile([0, 1], (people, 3))
    if design == "unequal shares":
        return (np.arange(6) < rng.integers(1, 6, (people, 1))).astype(int)
    if design == "litters":
        return np.repeat(rng.permutation(np.arange(people // 2) % 2), 2)[:, np.newaxis]
    classes = 3 if design == "one of three labels each" else 2
    return rng.permutation(np.arange(people) % classes)[:, np.newaxis]


def cohort_of(rng, design, people, features, effect):
    by_recording = labels_of(rng, design, people)
    recording = np.repeat(np.arange(by_recording.size), WINDOWS)
    subject = recording // by_recording.shape[1]
    group = subject // 2 if design == "litters" else None
    x = rng.standard_normal((len(subject), features))
    x += rng.standard_normal((people, features))[subject if group is None else group]
    x += 0.5 * rng.standard_normal((by_recording.size, features))[recording]
    labels = by_recording.ravel()[recording]
    classes = tuple(map(str, np.unique(labels)))
    planted = np.eye(3)[labels][:, :2]
    if design == "target":
        course = lfilter([0.6], [1, -0.8], rng.standard_normal((people, WINDOWS))).reshape(-1, 1)
        labels, classes = course + 2 * rng.standard_normal((people, 1))[subject], ("target",)
        planted = course
    x[:, :2] += effect * planted
    times = np.arange(len(subject), dtype=float)
    session = recording // 2 if design == "three sessions" else subject
    metadata = WindowMetadata(subject, session, recording, recording, times, times + 1, group)
    windows = SlidingWindows(x.T, np.arange(len(x)), 1)
    examples = Examples(windows, labels, classes, metadata, Sampling(1, 1), False)
    table = pd.DataFrame(
        {
            "subject": subject,
            "session": session,
            "label": "" if labels.ndim == 2 else labels.astype(str),
        }
    )
    return Cohort(examples, table, {}, "", True, [""])


def result_of(cohort, seed, protocol=NEW_SUBJECTS, repeats=1):
    results, name = [], "A simulated study"
    result = TargetResult if cohort.examples.continuous else ClassResult
    for deal in range(seed, seed + repeats):
        if protocol == NEW_SUBJECTS:
            outer = outer_split(name, cohort, None, deal)
        else:
            order = cohort.table.groupby("subject")["session"].unique().map(list)
            outer = personal_split(name, cohort, protocol, order, None, deal)
        outputs = cross_validate(fit_ridge, cohort.examples, outer.folds, seed).outputs[
            outer.scored
        ]
        scored = {"cohort": cohort.subset(outer.scored), "split": outer.scored_part()}
        results.append(result(**scored, seed=seed, outputs=outputs, baseline_outputs=outputs))
    return replace(results[0], further_repeats=results[1:])


def studies(design, people, effect, count, *split):
    """Return the mean score, and the shares called above chance, too few, and below chance."""
    outcomes = []
    for seed in range(count):
        rng = np.random.default_rng([seed, people])
        result = result_of(cohort_of(rng, design, people, (2, 40)[seed % 2], effect), seed, *split)
        score, verdict = result.model.values[result.headline.score], result.verdict
        outcomes.append([score, verdict.above_chance, verdict.too_few, verdict.below_chance])
    return np.mean(outcomes, axis=0)


def verdicts(scratch, peers, count=200):
    warnings.simplefilter("ignore")
    print("Design | People | Nothing: score, above chance | Planted: score, found | Too few")
    for design in DESIGNS:
        for people in PEOPLE:
            if people < {"one of three labels each": 6, "litters": 8}.get(design, 0):
                continue
            score, false, too_few, _ = studies(design, people, 0, count)
            planted, power, *_ = studies(design, people, 4, count // 5)
            print(
                f"{design} | {people} | {score:.2f}, {false:.1%} | {planted:.2f}, {power:.0%} | "
                f"{too_few:.0%}",
                flush=True,
            )


def protocols(scratch, peers, count=200):
    warnings.simplefilter("ignore")
    print("Design | People | Protocol | Repeats | Nothing: score, above, below | Planted: found")
    for design, people, *split in (
        ("one label each", 12, NEW_SUBJECTS, 1),
        ("both labels each", 12, NEW_SUBJECTS, 5),
        ("three sessions", 8, WITHIN_SUBJECT, 1),
        ("three sessions", 8, NEW_SESSIONS, 1),
    ):
        score, above, _, below = studies(design, people, 0, count, *split)
        power = studies(design, people, 4, count // 5, *split)[1]
        shares = f"{score:.2f}, {above:.1%}, {below:.1%}"
        print(design, people, *split, shares, f"{power:.0%}", sep=" | ", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, verdicts, protocols)
