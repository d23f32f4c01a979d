"""Measuring what lost electrodes cost, on held-out windows and with the folds' own decoders.

Method: Cost of lost electrodes
-------------------------------
The card, the report and `electrode_cost` in `metrics.json` give the score of 100 to 400 held-out
windows: intact, without a typical electrode, without the one and the two that matter most, and from
the double banana. For classes they also give the share of answers that change, since an AUC hides a
shift of them all.

Up to 64 electrodes are ranked by how far their loss moves the outputs for a few windows, without
the labels. Each window is decoded by the model of its own fold, with no context or smoothing, and
after any calibration on intact signal. So compare these scores with each other alone. They are not
measured for words, discovered states, `refit=false`, or a study of under 200 intact windows.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cortiscope.io.channels import display_name
from cortiscope.predictor.electrode_cost import (
    PAIRS,
    TWO,
    TYPICAL,
    WORST,
    ElectrodeCost,
    MeasuredLoss,
)
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.montage import Montage
from cortiscope.studies.reconstruction import reads_as_it_is
from cortiscope.training.label_results import LabelResult
from cortiscope.training.task import Task
from decoders.calibration import log_odds
from decoders.decoder import Decoder
from decoders.inference import DecoderRun
from decoders.repair import Loss
from decoders.validation import fit_repairs
from features.arrays import Array, evenly, parts
from features.errors import InputError
from features.quality import OK

_CHAINS = (
    "Fp1 F7 T7 P7 O1",
    "Fp2 F8 T8 P8 O2",
    "Fp1 F3 C3 P3 O1",
    "Fp2 F4 C4 P4 O2",
    "Fz Cz Pz",
)
_DOUBLE_BANANA = ["-".join(pair) for chain in _CHAINS for pair in pairwise(chain.split())]
_FEWEST_WINDOWS = 200
"""Of a study. With fewer, the scores of a sample would be noise."""
_SAMPLED_SHARE = 1 / 25
_SAMPLE_SIZES = (100, 400)
_RANKING_WINDOWS = 6
"""The fewest windows by which each electrode is ranked."""
_MAX_RANKED = 64
_CALIBRATION_WINDOWS = 200


def measure_electrode_cost(
    task: Task, scored: LabelResult, decoders: Sequence[Decoder], predictor: Predictor
) -> ElectrodeCost | None:
    """Return None if the study is too small, or if no electrode can be repaired.

    `decoders` are those of the folds of `task.split`. The `predictor` judges what can be repaired.
    """
    intact = np.flatnonzero(scored.cohort.table["quality"] == OK)
    complete = (file for file in task.study.recordings if reads_as_it_is(task.pipeline, file))
    if len(intact) < _FEWEST_WINDOWS or not (recording := next(complete, None)):
        return None
    montage = Montage(task.pipeline, recording, repair=predictor.repair)
    names = [display_name(montage.recording.channels[row].name) for row in montage.electrodes]
    names = [names[place] for place in evenly(len(names), _MAX_RANKED)]
    singles = {name: loss for name in names if (loss := _without(montage, [name]))}
    if not singles:
        return None

    size = int(np.clip(_SAMPLED_SHARE * len(intact), *_SAMPLE_SIZES))
    sample = intact[evenly(len(intact), size, scored.cohort.examples.balanced_by[intact])]
    held_out = _FoldDecoders(task, decoders)
    few = sample[evenly(len(sample), max(2 * size // len(singles), _RANKING_WINDOWS))]
    outputs = held_out.outputs(few, [None, *singles.values()])
    # A probability near 0 or 1 hardly moves, and few windows would then tell the electrodes apart.
    whole, *repaired = outputs if scored.cohort.examples.continuous else log_odds(outputs)
    shifts = dict(zip(singles, np.abs(np.array(repaired) - whole).mean(axis=(1, 2)), strict=True))
    ranked = sorted(singles, key=lambda name: -shifts[name])

    lost = {TYPICAL: [ranked[len(ranked) // 2]], WORST: ranked[:1], TWO: ranked[:2], PAIRS: []}
    losses = {kind: _without(montage, names) for kind, names in lost.items() if names}
    with suppress(InputError):  # It lacks some of those electrodes, or the pairs leave too little.
        pairs = recording.derived(_DOUBLE_BANANA)
        losses[PAIRS] = Montage(task.pipeline, pairs, repair=predictor.repair).loss([])
    kinds = [kind for kind, loss in losses.items() if loss and (len(ranked) > 1 or kind == WORST)]
    whole, *repaired = held_out.outputs(sample, [None, *map(losses.get, kinds)])
    key = scored.headline.score

    def score_of(outputs: Array) -> float:
        everywhere = scored.outputs.copy()
        everywhere[sample] = outputs
        return replace(scored, outputs=everywhere).scores_of(sample)[key]

    def changed(outputs: Array) -> float | None:
        share = float(np.mean(outputs.argmax(axis=1) != whole.argmax(axis=1)))
        return None if scored.cohort.examples.continuous else share

    measured = [
        MeasuredLoss(kind, lost[kind], score_of(outputs), changed(outputs))
        for kind, outputs in zip(kinds, repaired, strict=True)
    ]
    essential = [name for name in names if name not in singles]
    cost = ElectrodeCost(key, scored.scored_by, len(sample), score_of(whole), measured, essential)
    return cost if np.isfinite([cost.intact, *(loss.score for loss in measured)]).all() else None


def _without(montage: Montage, electrodes: Sequence[str]) -> Loss | None:
    """Return the loss of these electrodes, if a predictor would repair it."""
    loss = montage.loss([(name, "flat") for name in electrodes])
    return loss if loss and montage.can_repair(loss) else None


class _FoldDecoders:
    """Decodes scored windows by the decoder that held each out, with no past and no smoothing."""

    def __init__(self, task: Task, decoders: Sequence[Decoder]) -> None:
        self._examples, self._split = task.cohort.examples, task.split
        self._decoders = [replace(decoder, smoother=None) for decoder in decoders]
        for number, (decoder, fold) in enumerate(zip(decoders, task.split.folds, strict=True)):
            if decoder.members[0].repair is None:
                repairs = fit_repairs(self._examples.training_part(fold))
                self._decoders[number] = self._decoders[number].with_repairs(repairs)
        self._calibrated: dict[tuple[int, int], Decoder] = {}

    def outputs(self, sample: Array, losses: Sequence[Loss | None]) -> Array:
        """Return (losses, sample, outputs). `sample` counts among the windows that are scored."""
        examples, index = self._examples, self._split.scored[sample]
        folds, subjects = self._split.assigned[index], examples.metadata.subject[index]
        if not self._decoders[0].needs_calibration:  # Then one decoder serves a whole fold.
            subjects = np.zeros_like(subjects)
        outputs = np.empty((len(losses), len(index), len(examples.classes)))
        for fold_number, subject in set(zip(folds.tolist(), subjects.tolist(), strict=True)):
            places = np.flatnonzero((folds == fold_number) & (subjects == subject))
            rows = np.repeat(np.arange(len(losses)), len(places))
            columns = np.tile(places, len(losses))
            windows = examples.windows.subset(index[columns]).without_cache_writes()
            windows = windows.with_losses(np.array(losses, dtype=object)[rows])
            run = DecoderRun(self._decoder_for(fold_number, subject))
            for part in parts(windows):
                extracted = run.decoder.extract(windows.subset(part))
                count = len(extracted[0])
                decoded = run.push_extracted(np.zeros(count), extracted, np.zeros(count, bool))
                outputs[rows[part], columns[part]] = decoded.outputs
        return outputs

    def _decoder_for(self, fold: int, subject: int) -> Decoder:
        """A person is calibrated before the electrodes are lost, which is the harder case."""
        decoder = self._decoders[fold]
        if decoder.needs_calibration and (fold, subject) not in self._calibrated:
            index = np.flatnonzero(self._examples.metadata.subject == subject)
            windows = self._examples.windows.subset(index[evenly(len(index), _CALIBRATION_WINDOWS)])
            extracted = decoder.extract(windows)
            self._calibrated[fold, subject] = decoder.calibrated(lambda: [extracted])
        return self._calibrated.get((fold, subject), decoder)
