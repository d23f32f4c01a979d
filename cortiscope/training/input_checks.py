"""What a predictor keeps of its training signal, and the studies that are refused by that."""

from collections.abc import Iterator
from dataclasses import replace

from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.study import Study
from cortiscope.studies.unit_checks import faults_by_file, files_in_other_units, usual_amplitudes
from decoders.calibration import typical_spread
from decoders.inference import decode
from features.arrays import Array


def with_training_figures(
    predictor: Predictor, study: Study, cohort: Cohort, outputs: Array | None = None
) -> Predictor:
    """Add the channels' amplitudes, and the spread of the cohort's unsmoothed `outputs`.

    Those are best out of fold, as a new person's will be.
    """
    pipeline, examples = predictor.pipeline, cohort.examples
    spread = None
    if outputs is not None:
        spread = typical_spread(outputs, examples.labels, examples.layout.subject, pipeline.hop)
    amplitudes = usual_amplitudes(study.recordings, pipeline.recorded)
    return replace(predictor, amplitudes=amplitudes, spread=spread)


def refuse_wrong_units(study: Study, predictor: Predictor) -> None:
    """Refuse the files that are a unit away from the training data, or else from each other."""
    study.refuse([*faults_by_file(study, predictor.unit_fault)])
    study.refuse([*files_in_other_units(study, predictor.pipeline.recorded)])
    for recording in study.recordings:
        predictor.warn_of_gain(recording)


def one_state_calibrations(predictor: Predictor, cohort: Cohort) -> Iterator[str]:
    """Yield a fault for each person whose rows cannot calibrate the predictor.

    Where the labels are its classes they decide, so that nobody is left out for scoring badly.
    """
    if predictor.calibration == "none" or predictor.spread is None:
        return
    examples, decoder = cohort.examples, replace(predictor.decoder, smoother=None)
    for subject, windows in cohort.table.groupby("subject").indices.items():
        labels = set(cohort.table["label"].iloc[windows])
        if len(known := labels & set(predictor.classes)) > 1 or cohort.examples.continuous:
            continue
        if labels == known:
            yield (
                f"{subject}: Every window is labelled {known.pop()!r}, and calibrating on one "
                "state erases it. Add this person's other states, or remove their rows."
            )
        elif fault := predictor.calibration_fault(decode(decoder, examples, windows).outputs):
            yield f"{subject}: {fault}"
