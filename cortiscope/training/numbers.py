"""The task of estimating a number for each person or row, such as an age or a dose.

Method: A number for each person
--------------------------------
`data.target` names a column to estimate, such as an age, a clinical score or a dose. It works with
any model but `speech`, and needs no labels. If there are some, `data.mapping` chooses the rows and
events to use.

- **Cells** may have a decimal comma and a unit, as in `34,5 y`; so may the title, as in `Dose
  (mg)`. A row whose cell is empty, `n/a` or `?` is left out, with a warning. `89+`, a range, mixed
  units, and a `999` or `-9` far from the rest are faults.
- **Scores** are of each person's mean estimate: `correlation`, `r2`, and the mean absolute error
  `mae` beside `guess_mae`, that of guessing the training mean. If the number differs within a
  person, each row is scored, and `correlation_within` leaves out the differences between people.
  Either way, folds, intervals and the test against chance take whole people; of a single subject,
  whole sessions or files.
- **`subject_predictions.csv`** has each one's `label`, `prediction`, `training_mean` and `fold`,
  and [an interval](methods.md#fitting-the-rule-for-verdicts).
- **The correlation is measured from `training_mean`**, for both truth and estimate. To hold out the
  oldest is to train on the younger, so over random folds a model that only guesses its mean would
  score about -0.5. The folds are also dealt to have like means. `correlation_pooled` is the plain
  figure.
- **The built-in head** takes each person's, or row's, mean features as one example, and is tuned on
  people that it holds out. A network draws each one's windows equally often. A scikit-learn head is
  given the windows. The [benchmarks](../benchmarks.md#a-number-for-each-person) compare the models.
- **Other columns** are tested as [confounds](../reviewers/reports.md).
- **`calibration=subject`** is refused if the number differs mainly between people, since it would
  erase that.

`evaluate` reads the same column of the new study, or the one that `data.target` names. `predict`
gives the mean over the recording, and its table has each window's estimate.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cortiscope.io.wording import subject_noun
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.splitting import outer_number_split
from cortiscope.studies.study import Study
from cortiscope.training.config import EvaluateConfig
from cortiscope.training.labels import LabelTask, evaluation_fields
from cortiscope.training.number_results import NumberResult
from decoders.folds import (
    NEW_SUBJECTS,
    WITHIN_SUBJECT,
    Fold,
    Split,
    has_one_label,
    number_split,
    with_fewer_subjects,
)
from decoders.inference import decode
from decoders.statistics.permutation import shuffled_numbers
from features.arrays import Array


class NumberTask(LabelTask[NumberResult]):
    @property
    def scored_by(self) -> str:
        return _scored_by(self.cohort, self.config.score_by)

    @property
    def target_mean(self) -> float:
        first = np.unique(_owners(self.cohort), return_index=True)[1]
        return float(self.cohort.examples.labels[first].mean())

    def _result(
        self, labels: Array, split: Split, outputs: Array, baseline_outputs: Array
    ) -> NumberResult:
        owners = _owners(self.cohort)
        index = split.scored
        return NumberResult(
            **self._result_fields(labels, split),
            outputs=outputs,
            baseline_outputs=baseline_outputs,
            owners=owners[index],
            guesses=training_means(labels, owners, split.folds)[index],
        )

    def _usable_part(self, study: Study) -> Study:
        """Of one subject with no sessions, whole files are held out. A part of a file would let
        the model tell its number from whatever else marks that file."""
        sessions = Counter(subject for subject, _ in {(r.subject, r.session) for r in study.rows})
        if len(sessions) == 1 or self.config.split.protocol == WITHIN_SUBJECT:
            rows = [
                row if sessions[row.subject] > 1 else replace(row, session=row.path)
                for row in study.rows
            ]
            study = replace(study, rows=rows)
        return super()._usable_part(study)

    def _split_between_subjects(self, cohort: Cohort) -> Split:
        config = self.config
        return outer_number_split(
            self.study.name, cohort, _owners(cohort), config.split.folds, config.split_seed
        )

    def _shuffles_between_people(self, result: NumberResult) -> bool:
        return self.split.protocol == NEW_SUBJECTS

    def _shuffles(self, result: NumberResult) -> Iterator[tuple[Array, Split]]:
        if self.split.protocol != NEW_SUBJECTS:
            yield from super()._shuffles(result)
            return
        config, examples = self.config, self.cohort.examples
        metadata = examples.metadata
        rng = np.random.default_rng(config.seed)
        codes, seed = np.unique(result.owners, return_inverse=True)[1], config.split_seed
        groups = self.split.groups[result.units.windows]
        for shuffle in shuffled_numbers(result.units.labels, groups, config.permutations, rng):
            split = number_split(metadata, shuffle[codes, 0], codes, len(self.split.folds), seed)
            if count := config.split.training_subjects:
                split = with_fewer_subjects(split, metadata.subject, examples.strata, count, seed)
            yield shuffle[codes], split


def evaluate_numbers(predictor: Predictor, study: Study, config: EvaluateConfig) -> NumberResult:
    fields = evaluation_fields(predictor, study, config)
    cohort = fields["cohort"]
    return NumberResult(
        **fields,
        scored_by=_scored_by(cohort, predictor.card.scored_by),
        outputs=decode(predictor.decoder, cohort.examples).outputs,
        baseline_outputs=decode(predictor.baseline, cohort.baseline_examples).outputs,
        owners=_owners(cohort),
        guesses=np.full_like(cohort.examples.labels, predictor.card.target_mean),
    )


def training_means(numbers: Array, owners: Array, folds: Sequence[Fold]) -> Array:
    """Return for each window the mean number of the subjects or rows that its fold trains on."""
    means = np.full_like(numbers, np.nan)
    for train, test in folds:
        means[test] = numbers[train[np.unique(owners[train], return_index=True)[1]]].mean(axis=0)
    return means


def _one_number_each(cohort: Cohort) -> bool:
    return bool(has_one_label(cohort.examples.metadata.subject, cohort.examples.labels).all())


def _owners(cohort: Cohort) -> Array:
    """Return each window's subject if each of those has one number, and else its row."""
    if _one_number_each(cohort):
        return cohort.examples.metadata.subject
    return cohort.table["row"].to_numpy()


def _scored_by(cohort: Cohort, asked: str) -> str:
    if not _one_number_each(cohort):
        return "row"
    return subject_noun(asked)
